"""Commissioning: read each tag once, as the gateway would, and write nothing."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import NamedTuple

from msgspec import Struct

from dispatch.site.scada import USUAL_UNITS, Tag
from dispatch.site.schema import Site
from services.dispatcher.commands import PriceList
from services.gateways.buffer import ReadingBuffer
from services.gateways.connector import Connector, ReadingSink, tags_in_tables
from services.gateways.health import DropReason, Health
from services.gateways.process import first_of
from services.gateways.readings import GatewayClock, TagSample
from services.runtime.logs import log
from telemetry.clock import LIVE_S
from telemetry.frames import Quality
from telemetry.tags import Point, points

# The other sources are polled, and say when they have been read to their end.
_PUSHED = ("opcua", "mqtt")


class CheckedTag(Struct, frozen=True, kw_only=True):
    """`value` is `raw` after the tag's scaling, in `unit`."""

    tag: str
    asset: str
    quantity: str
    unit: str
    fault: str
    raw: float | None = None
    value: float | None = None
    quality: Quality | None = None
    time: datetime | None = None
    age_s: float | None = None


class CheckResult(NamedTuple):
    tags: list[CheckedTag]
    faults: list[str]  # that belong to no one tag
    notes: list[str]


class _Findings(Health):
    """Collects what a running gateway would log."""

    def __init__(self, site: str, protocol: str) -> None:
        super().__init__(site, protocol)
        self.notes: list[str] = []
        self.losses: dict[str, str] = {}

    def note(self, words: str) -> None:
        self.notes.append(words)

    def count_dropped(self, reason: DropReason, count: int, words: str, subject: str = "") -> None:
        self.losses[subject] = words


class _Newest(ReadingBuffer):
    """Keeps only the newest reading of each tag."""

    def __init__(self, health: Health) -> None:
        super().__init__(health)
        self.samples: dict[str, TagSample] = {}

    def add(self, sample: TagSample) -> None:
        if sample.time >= self.samples.get(sample.tag, sample).time:
            self.samples[sample.tag] = sample


def check_tags(connector: Connector, site: Site, protocol: str, wait_s: float) -> CheckResult:
    health, expected = _Findings(site.id, protocol), _expected(site, protocol)
    newest = _Newest(health)
    with _no_log(), asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_listen(connector, health, newest, expected, wait_s))
    faults, table = dict(health.by_subject()), points(site)
    silence = "no value came" + (f" in {wait_s:g} s" if protocol in _PUSHED else "")
    if not health.is_linked:
        silence = "there is no link"
    tags = []
    for name in dict.fromkeys([*expected, *sorted(newest.samples.keys() & table.keys())]):
        sample, dropped = newest.samples.get(name), health.losses.pop(name, "")
        fault = faults.pop(("tag", name), "") or ("" if sample else dropped or silence)
        tags.append(_checked(name, site.tags.get(name), table[name], sample, fault))
    others = [*faults.values(), *health.losses.values()]
    if strange := sorted(newest.samples.keys() - table.keys()):
        health.note(f"The site does not know the tags {', '.join(strange[:10])}.")
    if not (tags or others or health.notes or connector.assets):
        others.append(silence)
    return CheckResult(tags, others, health.notes)


def _expected(site: Site, protocol: str) -> list[str]:
    folder = site.gateways.folder
    if protocol == "sql" and site.gateways.sql:
        return tags_in_tables(site, site.gateways.sql.tags)
    if protocol == "folder" and folder and folder.readings:
        return tags_in_tables(site, folder.tags)
    return [name for name, tag in site.tags.items() if protocol in tag.sources]


async def _listen(
    connector: Connector, health: _Findings, newest: _Newest, expected: list[str], wait_s: float
) -> None:
    async def keep_prices(prices: PriceList) -> None:
        """They have been read, which is all that a check asks."""

    async def all_read() -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while not (sink.polled.is_set() or has_all()):
                    await asyncio.sleep(0.02)
                return
        if health.protocol not in _PUSHED:
            health.set_fault("plant", "", f"it was not read to its end in {wait_s:g} s; see --wait")

    def has_all() -> bool:
        is_known = health.protocol in _PUSHED and bool(expected or newest.samples)
        return is_known and all(name in newest.samples for name in expected)

    sink = ReadingSink(GatewayClock(), health, newest, keep_prices)
    try:
        async with connector.connect(sink) as link:
            await first_of(link.listen(), all_read())
            health.is_linked = True
    except Exception as error:  # each library has errors of its own, and some have no text
        why = str(error) or type(error).__name__
        health.set_fault("plant", "", f"no link to {connector.address}: {why}")


def _checked(
    name: str, tag: Tag | None, point: Point, sample: TagSample | None, fault: str
) -> CheckedTag:
    tag = tag or Tag(measures=point.name)
    unit = tag.unit or USUAL_UNITS[point.quantity]
    about = {"tag": name, "asset": point.asset, "quantity": point.quantity, "unit": unit}
    if sample is None or fault:
        return CheckedTag(**about, fault=fault)  # type: ignore[arg-type]
    age_s, is_bad = time.time() - sample.time, sample.quality == "bad"
    return CheckedTag(
        **about,
        fault="its source marks it as bad" if is_bad else _doubt(point, sample.value, age_s),
        raw=None if is_bad else sample.value,
        value=None if is_bad else sample.value * tag.scale + tag.offset,
        quality=sample.quality,
        time=datetime.fromtimestamp(sample.time, UTC),
        age_s=round(age_s, 1),
    )


def _doubt(point: Point, raw: float, age_s: float) -> str:
    """Why the twin would not use a reading, or an empty string."""
    # A float with its words exchanged is often tiny, and would pass for zero.
    if not point.low <= raw * point.scale + point.offset <= point.high or 0 < abs(raw) < 1e-20:
        return "this cannot be true; check its address, type, word order, scale and unit"
    if age_s < -LIVE_S:
        return f"its time is {-age_s / 60:.0f} min ahead; check the source's clock and time zone"
    if age_s > point.stale_s:
        return "it is stale; check the source's clock and time zone, or raise `stale_after`"
    return ""


@contextmanager
def _no_log() -> Iterator[None]:
    """The result names each fault once."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before
