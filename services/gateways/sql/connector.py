"""Polls a historian, so that each row becomes one reading, however often anything restarts.

Rows are not written in the order of their times. So each query reads again from `late` before the
newest row, and the cursor remembers which readings of that span were taken. A long backlog is read
in spans of time, oldest first, as fast as the service takes them.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from dispatch.site.scada import Sql
from dispatch.units import DAY, HOUR
from services.gateways.connector import (
    ConnectorSetup,
    ReadingSink,
    ReadOnlyConnection,
    in_thread,
    tags_in_tables,
)
from services.gateways.readings import MAX_AHEAD_S, TagSample
from services.gateways.sql.database import QUERY_TIMEOUT_S, Database, QueryError
from services.gateways.sql.rows import Readings, RowReader
from telemetry.tags import points

CONNECT_TIMEOUT_S = 20
# The span of a query is adapted, so that it gives about this many readings.
READINGS_PER_QUERY = 10_000
SHORTEST_SPAN_S, FIRST_SPAN_S, LONGEST_SPAN_S = 60, HOUR, 6 * HOUR
# The cursor's key for the time from which each query reads. Any other key is a reading.
_SINCE = "since"


class SqlConnector:
    assets, beat_s = (), 60.0

    def __init__(self, settings: Sql, setup: ConnectorSetup) -> None:
        tags = tags_in_tables(setup.site, settings.tags) or [
            name for name in points(setup.site) if name not in setup.site.tags
        ]
        self.address, self.reader = settings.url, RowReader(settings, tags)
        self.settings = (
            settings.model_copy(update={"backfill": DAY}) if setup.is_check else settings
        )
        self.database = Database(settings, tags, setup.folder, setup.password)

    @asynccontextmanager
    async def connect(self, sink: ReadingSink) -> AsyncIterator["SqlConnection"]:
        try:
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                await in_thread(self.database.ping)
            sink.has_history = True
            yield SqlConnection(self, sink)
        finally:
            self.database.close()


class SqlConnection(ReadOnlyConnection):
    def __init__(self, connector: SqlConnector, sink: ReadingSink) -> None:
        self._connector, self._settings, self._sink = connector, connector.settings, sink
        self._cursor, self._span_s = sink.buffer.cursor, float(FIRST_SPAN_S)

    async def listen(self) -> None:
        while True:
            try:
                await self._poll()
            except QueryError as error:
                self._sink.health.set_fault("plant", "query", f"{self._settings.url}: {error}")
            else:
                self._sink.health.clear_fault("plant", "query")
            self._sink.polled.set()
            await asyncio.sleep(self._settings.poll)

    async def _poll(self) -> None:
        if _SINCE not in self._cursor.values:
            self._cursor.set(_SINCE, time.time() - self._settings.backfill)
        late, faults, is_last = self._settings.late, dict[str, str](), False
        until = self._cursor.values[_SINCE] + late
        while not is_last:
            await self._sink.room()
            # Each query begins at the cursor, since a span that was empty may have been filled.
            since, now = self._cursor.values[_SINCE], time.time()
            until += max(self._span_s, late)
            # The last one reaches into tomorrow, so that a wrong time zone is noticed.
            is_last = until >= now
            async with asyncio.timeout(QUERY_TIMEOUT_S):
                found = await in_thread(partial(self._read, since, now + DAY if is_last else until))
            self._take(found, now)
            faults |= found.faults
            growth = min(READINGS_PER_QUERY / max(len(found.samples), 1), 2)
            self._span_s = min(max(self._span_s * growth, SHORTEST_SPAN_S), LONGEST_SPAN_S)
        for tag, fault in faults.items():
            self._sink.health.set_fault("tag", tag, fault)
        ahead = [each for each in found.samples if each.time > now + MAX_AHEAD_S]
        self._sink.health.set_fault("plant", "clock", _ahead_in_words(ahead))

    def _read(self, since: float, until: float) -> Readings:
        return self._connector.reader.read(self._connector.database.between(since, until))

    def _take(self, found: Readings, now: float) -> None:
        """It never waits, so the buffer cannot be saved between a reading and its cursor."""
        cursor, since = self._cursor, self._cursor.values[_SINCE]
        due = [each for each in found.samples if since <= each.time <= now + MAX_AHEAD_S]
        for sample in due:
            if (key := f"{sample.time!r} {sample.tag}") not in cursor.values:
                cursor.set(key, sample.time)
                self._sink.add(sample)
        if due and (since := min(due[-1].time, now) - self._settings.late) > cursor.values[_SINCE]:
            cursor.set(_SINCE, since)
            for key in [key for key, at in cursor.values.items() if at < since]:
                cursor.remove(key)
        if found.skipped:
            cause = (
                f"the clocks of {self._settings.timezone} skip {found.skipped[0]:%Y-%m-%d %H:%M}"
            )
            words = f"{cause}, so its rows are left out; check `timezone`"
            self._sink.health.count_dropped("unreadable", len(found.skipped), words)


def _ahead_in_words(ahead: list[TagSample]) -> str:
    if not ahead:
        return ""
    # The words stay the same from poll to poll, so that the fault is logged once.
    tag = min(each.tag for each in ahead)
    return f"the tag {tag!r} has rows in the future; check `timezone` and the historian's clock"
