"""The Modbus connector: it polls the tags, and gives `OutputWriter` the registers of the orders."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from dispatch.site.scada import Modbus, Register, Span
from dispatch.site.schema import Site
from services.gateways.connector import ConnectorSetup, ReadingSink, RefusedError
from services.gateways.modbus.line import (
    ILLEGAL_ADDRESS,
    ExceptionReplyError,
    Line,
    NoAnswerError,
    open_line,
)
from services.gateways.modbus.registers import blocks, decode, encode, fit, whole
from services.gateways.outputs import MissingPointError, OutputWriter
from services.gateways.readings import TagSample, ValueRepeater, number
from telemetry.tags import STALE_S

# A request that gets no answer holds up the whole line, so it is made only this often.
RETRY_SILENT_S = 30.0
# With these exceptions a device refuses the addresses of a request, and so may take a shorter one.
_TOO_WIDE = (ILLEGAL_ADDRESS, 3)


class ModbusConnector:
    def __init__(self, settings: Modbus, setup: ConnectorSetup) -> None:
        self.address, self.assets = settings.endpoint or settings.serial or "", settings.writes
        self.beat_s, self._settings, self._site = settings.heartbeat_every, settings, setup.site

    @asynccontextmanager
    async def connect(self, sink: ReadingSink) -> AsyncIterator["ModbusConnection"]:
        async with open_line(self._settings) as line:
            poller = _Poller(self._settings, self._site, line, sink)
            await poller.poll()  # an open serial port does not show that a device is there
            yield ModbusConnection(self._settings, line, sink, poller)


class _Poller:
    """Reports each change of a tag, and repeats unchanged values while their device answers."""

    def __init__(self, settings: Modbus, site: Site, line: Line, sink: ReadingSink) -> None:
        self._settings, self._line, self._sink = settings, line, sink
        self._tags: dict[Span, dict[str, Register]] = defaultdict(dict)
        for name, tag in site.tags.items():
            if tag.modbus:
                self._tags[settings.span(tag.modbus)][name] = tag.modbus
        self._blocks = blocks(self._tags, settings.max_gap)
        self._repeater = ValueRepeater({n: t.stale_after or STALE_S for n, t in site.tags.items()})
        self._values: dict[str, float | None] = {}
        # By block, since some devices ignore a wrong address instead of refusing it.
        self._silent_until: dict[Span, float] = {}

    async def run(self) -> None:
        while True:
            self._sink.polled.set()
            await asyncio.sleep(self._settings.poll)
            await self.poll()

    async def poll(self) -> None:
        """The readings of one round share a time, so they reach the twin as one frame."""
        clock, found = self._sink.clock, dict[Span, list[int] | RefusedError]()
        self._line.check()
        now = clock.stamp()
        for block in [*self._blocks]:
            if clock.tick() >= self._silent_until.get(whole(block), 0.0):
                found |= await self._read(block)
        if self._tags and all(isinstance(each, NoAnswerError) for each in found.values()):
            keys = "`device`, `baud` and `parity`" if self._settings.serial else "`device`"
            raise ConnectionError(f"no device answers; check {keys}")
        for span, tags in self._tags.items():
            silence = NoAnswerError(f"device {span.device} does not answer")
            for name, register in tags.items():
                self._take(name, register, found.get(span, silence), now)
        for sample in self._repeater.repeats(now, clock.tick()):
            self._sink.add(sample)

    async def _read(self, block: list[Span]) -> dict[Span, list[int] | RefusedError]:
        """A block that is refused is halved for good, so one wrong address spoils no other tag."""
        span = whole(block)
        try:
            words = await self._line.read(span)
        except RefusedError as error:
            if isinstance(error, NoAnswerError):
                self._silent_until[span] = self._sink.clock.tick() + RETRY_SILENT_S
            if getattr(error, "code", None) not in _TOO_WIDE or len(block) == 1:
                return dict.fromkeys(block, error)
            first, second = block[: len(block) // 2], block[len(block) // 2 :]
            self._blocks.remove(block)
            self._blocks += [first, second]
            return await self._read(first) | await self._read(second)
        return {each: words[each.start - span.start : each.end - span.start] for each in block}

    def _take(
        self, name: str, register: Register, words: list[int] | RefusedError, now: float
    ) -> None:
        value, fault = None, ""
        if isinstance(words, RefusedError):
            fault = f"the tag {name!r} cannot be read from {_explained(register, words)}"
        elif (value := number(raw := decode(register, words, self._settings.word_order))) is None:
            fault = f"the tag {name!r} reads {raw:g}; check the sensor, its `type` and `word_order`"
        self._sink.health.set_fault("tag", name, fault)
        if name not in self._values or value != self._values[name]:
            self._values[name] = value
            sample = TagSample(now, name, value or 0.0, "bad" if fault else "good")
            self._sink.add(self._repeater.changed(sample, not fault, now, self._sink.clock.tick()))


def _explained(register: Register, error: RefusedError) -> str:
    first = {"discrete": 10001, "input": 30001, "holding": 40001}.get(register.table, 2**16)
    is_missing = getattr(error, "code", None) == ILLEGAL_ADDRESS
    if is_missing and first <= register.address < first + 9999:
        meant = f"`{register.table}: {register.address - first}`"
        return f"{register}: {error}; a manual's {register.address} is {meant}"
    return f"{register}: {error}"


class _Outputs(NamedTuple):
    value: str
    remote: str
    setting: str | None
    unit: str | None
    scale: float
    setting_scale: float


class _Registers:
    """The registers that orders are written to, as `Points`."""

    def __init__(self, settings: Modbus, line: Line) -> None:
        self._settings, self._line, self._named = settings, line, dict[str, Register]()

    def name(self, register: Register) -> str:
        self._named[str(register)] = register
        return str(register)

    async def fit(self, name: str, value: float) -> float:
        try:
            return fit(self._named[name], value)
        except ValueError as error:
            raise RefusedError(f"{name}: {error}") from None

    async def wraps_at(self, name: str) -> int:
        return 2 if self._named[name].is_bit else 2**15

    async def read(self, name: str) -> float:
        register = self._named[name]
        try:
            words = await self._line.read(self._settings.span(register))
        except RefusedError as error:
            is_missing = isinstance(error, ExceptionReplyError) and error.code == ILLEGAL_ADDRESS
            kind = MissingPointError if is_missing else RefusedError
            raise kind(f"cannot read {_explained(register, error)}") from None
        return decode(register, words, self._settings.word_order)

    async def write(self, name: str, value: float) -> None:
        register = self._named[name]
        words = encode(register, value, self._settings.word_order)
        try:
            await self._line.write(self._settings.span(register), words)
        except RefusedError as error:
            raise RefusedError(f"cannot write {name}: {error}") from None


class ModbusConnection(OutputWriter):
    def __init__(self, settings: Modbus, line: Line, sink: ReadingSink, poller: _Poller) -> None:
        points = _Registers(settings, line)
        writes = {
            asset: _Outputs(
                points.name(each.value),
                points.name(each.remote),
                points.name(each.setting) if each.setting else None,
                each.unit,
                each.scale,
                each.setting_scale,
            )
            for asset, each in settings.writes.items()
        }
        signals = settings.heartbeat, settings.alarm
        heartbeat, alarm = (points.name(each) if each else None for each in signals)
        super().__init__(points, sink, writes, heartbeat, alarm)
        self._poller = poller

    async def listen(self) -> None:
        await self._poller.run()
