"""Orders as writes to a PLC's points, such as nodes or registers, each verified by reading back.

A server may acknowledge a write that has reached only an intermediate system (OPC UA Part 4,
5.10.4), so a point may show it seconds later. Nothing here waits for that. A call raises
`PendingError`, and `OrderWriter` repeats it. So one slow asset delays no other, nor the heartbeat.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from dispatch.units import UNITS
from services.dispatcher.setpoints import Setpoint
from services.gateways.connector import GatewayStatus, ReadingSink, RefusedError
from services.gateways.orders import PendingError

READ_BACK_S = 10.0


class MissingPointError(RefusedError):
    """The PLC has no such point."""


class Points(Protocol):
    """A PLC's points, by their names in the site file. Each method may raise RefusedError."""

    async def fit(self, name: str, value: float) -> float:
        """The value as the point's type holds it."""

    async def wraps_at(self, name: str) -> int:
        """Where a counter in the point begins again: 2 for a single bit."""

    async def read(self, name: str) -> float | str:
        """The point's value, or a few words on what it holds instead of a number."""

    async def write(self, name: str, value: float) -> None:
        """Write a value that `fit` gave."""


class AssetPoints(Protocol):
    """The points of one asset, as in `dispatch.site.scada.Outputs`."""

    @property
    def value(self) -> str: ...
    @property
    def remote(self) -> str: ...
    @property
    def unit(self) -> str | None: ...
    @property
    def scale(self) -> float: ...
    @property
    def setting(self) -> str | None: ...
    @property
    def setting_scale(self) -> float: ...


class OutputWriter:
    """All of a `PlantConnection` but `listen`. Make one for each connection."""

    def __init__(
        self,
        points: Points,
        sink: ReadingSink,
        writes: Mapping[str, AssetPoints],
        heartbeat: str | None,
        alarm: str | None,
    ) -> None:
        self._points, self._health, self._writes = points, sink.health, writes
        self._heartbeat, self._alarm = heartbeat, alarm
        self._read_back = ReadBack(points, sink.clock.tick)
        self._alarm_shown: bool | None = None
        self._has_begun = False

    async def order(self, setpoint: Setpoint, is_valid: Callable[[], bool]) -> None:
        """`remote` goes last, so that the PLC never obeys a value that did not read back."""
        outputs = self._writes[setpoint.asset]
        for name, value in {**_values(setpoint, outputs), outputs.remote: 1.0}.items():
            await self._ensure(name, value, is_valid)

    async def hand_back(self, asset: str, seq: int) -> None:
        outputs = self._writes[asset]
        for name in (outputs.value, outputs.setting):
            self._health.clear_fault("write", f"point {name}")
        with suppress(MissingPointError):  # a point that does not exist holds no order
            await self._ensure(outputs.remote, 0)

    async def beat(self, count: int) -> None:
        if name := self._heartbeat:
            await self._read_back.ensure(name, count % await self._points.wraps_at(name))

    async def show(self, status: GatewayStatus) -> None:
        self._has_begun |= status.steering or status.write_fails
        if not self._alarm or not self._has_begun or status.write_fails == self._alarm_shown:
            return
        try:
            await self._read_back.ensure(self._alarm, status.write_fails)
        except PendingError:
            self._alarm_shown = None
            return
        except RefusedError as error:
            self._health.set_fault("plant", "alarm", f"the alarm cannot be set: {error}")
        else:
            self._health.clear_fault("plant", "alarm")
        self._alarm_shown = status.write_fails

    async def _ensure(
        self, name: str, value: float, is_valid: Callable[[], bool] = lambda: True
    ) -> None:
        found = await self._read_back.ensure(name, value, is_valid)
        message = f"something else changed {name} to {found}, and it was written again"
        self._health.set_fault("write", f"point {name}", "" if found is None else message)


def _values(setpoint: Setpoint, outputs: AssetPoints) -> dict[str, float]:
    """What each point gets, in the order of writing: a speed comes before the start."""
    value, setting = setpoint.value, setpoint.setting
    if setpoint.action == "flow":
        value *= UNITS["flow"][setpoint.unit] / UNITS["flow"][outputs.unit or "L/s"] / outputs.scale
    full_speed = 1.0 if setpoint.action == "run" else None
    setting = full_speed if setting is None else setting
    if setting is None or not value:
        return {outputs.value: value}
    if outputs.setting:
        return {outputs.setting: setting / outputs.setting_scale, outputs.value: value}
    if setting != full_speed:
        raise RefusedError("the site file gives it no `setting` node")
    return {outputs.value: value}


class _Write(NamedTuple):
    value: float
    deadline: float  # on the monotonic clock


@dataclass
class _PointState:
    in_flight: list[_Write] = field(default_factory=list)  # acknowledged, and not yet seen
    has_lost_write: bool = False  # one was never seen, so it may still arrive
    confirmed: float | None = None
    disturbed_to: float | str | None = None


class ReadBack:
    """Follows each write until its point shows it.

    While a write is in flight, the point's value proves nothing: `remote` may read 0 only because
    a 1 has not arrived yet. So the 0 is written anyway, and counts after the 1 has come and gone.
    """

    def __init__(self, points: Points, tick: Callable[[], float]) -> None:
        self._points, self._tick = points, tick
        self._states: dict[str, _PointState] = {}

    async def ensure(
        self, name: str, value: float, is_valid: Callable[[], bool] = lambda: True
    ) -> float | str | None:
        """Make sure that a point holds a value. Write only if it may differ and `is_valid()`.

        Returns what something else had changed it to, if anything. Raises PendingError, and
        RefusedError if the value does not read back within `READ_BACK_S`.
        """
        wanted = await self._points.fit(name, value)
        state = self._states.setdefault(name, _PointState())
        was_confirmed, state.confirmed = state.confirmed == wanted, None
        shown = await self._read(name, state, wanted)
        if state.in_flight:
            must_write = state.in_flight[-1].value != wanted
        else:
            must_write = state.has_lost_write or not _holds(shown, wanted)
        if must_write:
            if not is_valid():
                raise PendingError
            state.disturbed_to = shown if was_confirmed else None
            await self._points.write(name, wanted)
            state.in_flight.append(_Write(wanted, self._tick() + READ_BACK_S))
            state.has_lost_write = False
            await self._read(name, state, wanted)
        if state.in_flight:
            raise PendingError
        found, state.disturbed_to, state.confirmed = state.disturbed_to, None, wanted
        return found

    async def _read(self, name: str, state: _PointState, wanted: float) -> float | str:
        """Read a point, and forget the writes that have arrived or timed out."""
        asked, writes = self._tick(), state.in_flight
        shown = await self._points.read(name)
        if writes and (_holds(shown, writes[0].value) or asked >= writes[0].deadline):
            seen = [n for n, write in enumerate(writes) if _holds(shown, write.value)]
            state.in_flight, state.has_lost_write = writes[seen[0] + 1 :] if seen else [], not seen
            if not seen and writes[-1].value == wanted:
                raise RefusedError(f"{name} was given {wanted}, and reads back as {shown}")
        return shown


def _holds(shown: float | str, wanted: float) -> bool:
    """Compare with a tolerance, because a PLC may store a Double in 32 bits."""
    return not isinstance(shown, str) and math.isclose(shown, wanted, rel_tol=1e-6)
