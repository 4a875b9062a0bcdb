"""Watches a folder. No file is moved or changed, so other programs may use the folder too.

A file is read once it has stayed unchanged for `settle`, and again whenever it changes. Of its
readings, those that are newer than their tag's last are sent, so exports may overlap and grow.
"""

import asyncio
import math
import stat
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from hashlib import sha256
from heapq import merge
from pathlib import Path
from zlib import crc32

from dispatch.errors import InputError
from dispatch.site.scada import Exports, Folder, PriceExports, ReadingExports
from dispatch.text_files import read_bytes
from services.dispatcher.commands import MAX_PRICES_SENT, PriceList
from services.dispatcher.prices import usable_prices
from services.gateways.connector import (
    ConnectorSetup,
    ReadingSink,
    ReadOnlyConnection,
    ServiceError,
    in_thread,
    tags_in_tables,
)
from services.gateways.folder.files import TagSeries, prices_in, readings_in, whole_lines
from services.gateways.readings import TagSample
from services.runtime.logs import log

# After so many times `settle`, a file that keeps growing is read, and so is a line with no end.
PATIENCE = 6
LIST_TIMEOUT_S = 60
# A file that could not be read is tried again, since the cause may be a lock or the clock.
RETRY_S = 60.0
_UNFINISHED = (".*", "~*", "*.tmp", "*.part", "*.partial", "*.filepart", "*.crdownload")
# The cursor has the version of each file that was taken, a mark for each file that grows, and the
# time of each tag's last reading.
_FILE, _GROWING, _TAG = "file ", "growing ", "tag "


@dataclass
class _Watched:
    """Times are on the monotonic clock."""

    file: Path
    exports: Exports
    version: float  # a number that changes with the file's size and time
    modified: float  # by the file's own clock
    changed: float
    unread_since: float
    due: float = -math.inf  # it is not read again before this, unless it changes
    last_read: tuple[int, int] = (0, 0)  # its size and checksum
    is_growing: bool = False
    notes: Sequence[str] = ()  # how it was read, as last logged


class FolderConnector:
    assets, beat_s = (), 60.0

    def __init__(self, settings: Folder, setup: ConnectorSetup) -> None:
        self._settings, self._setup = settings, setup
        self.address = str(setup.folder / settings.path)

    @asynccontextmanager
    async def connect(self, sink: ReadingSink) -> AsyncIterator["FolderConnection"]:
        link = FolderConnection(self._settings, self._setup, sink)
        await link.look()
        sink.has_history = True
        yield link


class FolderConnection(ReadOnlyConnection):
    def __init__(self, settings: Folder, setup: ConnectorSetup, sink: ReadingSink) -> None:
        self._settings, self._site, self._sink = settings, setup.site, sink
        self._path = setup.folder / settings.path
        self._tags = tags_in_tables(setup.site, settings.tags)
        self._settle_s = 0.0 if setup.is_check else settings.settle
        self._cursor, self._watched = sink.buffer.cursor, dict[str, _Watched]()

    async def listen(self) -> None:
        while True:
            await self.take_ready()
            self._sink.polled.set()
            await asyncio.sleep(self._settings.settle / 2)
            await self.look()

    async def look(self) -> None:
        """Note which files have come, changed or gone. Raises OSError."""
        async with asyncio.timeout(LIST_TIMEOUT_S):
            found = {each.file.name: each for each in await in_thread(lambda: [*self._listed()])}
        for name, new in found.items():
            if (old := self._watched.get(name)) is None:
                new.is_growing, self._watched[name] = _GROWING + name in self._cursor.values, new
            elif old.version != new.version:
                old.unread_since = new.changed if old.due > -math.inf else old.unread_since
                old.version, old.modified, old.changed = new.version, new.modified, new.changed
                old.due = -math.inf
        self._watched = {name: each for name, each in self._watched.items() if name in found}
        for kind, name in self._sink.health.by_subject():
            if kind == "file" and name not in found:
                self._sink.health.clear_fault(kind, name)
        # A share that is not mounted looks empty, and its files must not count as new afterwards.
        for key in [*self._cursor.values] if found else ():
            if key.startswith((_FILE, _GROWING)) and key.partition(" ")[2] not in found:
                self._cursor.remove(key)

    def _listed(self) -> Iterator[_Watched]:
        kinds = [each for each in (self._settings.prices, self._settings.readings) if each]
        for file in self._path.iterdir():
            name, tick = file.name.casefold(), self._sink.clock.tick()
            exports = next((each for each in kinds if fnmatch(name, each.files.casefold())), None)
            if exports and not any(fnmatch(name, each) for each in _UNFINISHED):
                with suppress(FileNotFoundError):
                    if stat.S_ISREG((facts := file.stat()).st_mode):
                        version = int(_digest(facts.st_size, facts.st_mtime_ns)[:12], 16)
                        yield _Watched(file, exports, version, facts.st_mtime, tick, tick)

    async def take_ready(self) -> None:
        """Newer prices replace older ones. The readings of all files are sent in one time order."""
        tick, series, taken = self._sink.clock.tick(), list[TagSeries](), list[_Watched]()
        for each in self._ready(tick):
            try:
                is_whole = await self._take(each, tick, series)
            except ServiceError as error:
                fault = f"the prices of {each.file} wait, since the service {error}"
                self._sink.health.set_fault("file", each.file.name, fault)
                each.due = tick + self._settings.settle
            except Exception as error:  # no file may stop the others
                self._refuse(each, error, tick)
            else:
                self._sink.health.clear_fault("file", each.file.name)
                taken += [each] if is_whole else []
        await self._send(series)
        for each in taken:
            self._cursor.set(_FILE + each.file.name, each.version)

    def _ready(self, tick: float) -> list[_Watched]:
        """The files to read now, oldest first."""
        for each in self._watched.values():
            if self._cursor.values.get(_FILE + each.file.name) == each.version:
                each.due = math.inf
        due = [each for each in self._watched.values() if tick >= each.due]
        readings = [each for each in due if isinstance(each.exports, ReadingExports)]
        # An export that is still being copied may hold older readings, which must be sent first.
        is_copying = any(tick - e.changed < self._settle_s and not e.is_growing for e in readings)

        def is_ready(each: _Watched) -> bool:
            is_settled = tick - each.changed >= self._settle_s
            if isinstance(each.exports, PriceExports):
                return is_settled
            is_overdue = tick - each.unread_since >= PATIENCE * self._settle_s
            return is_overdue or (is_settled and not is_copying)

        return sorted(filter(is_ready, due), key=lambda each: (each.modified, each.file))

    async def _take(self, each: _Watched, tick: float, series: list[TagSeries]) -> bool:
        """Read a file, and return whether all of it was taken."""
        content = await in_thread(partial(read_bytes, each.file))
        finished_at = each.changed + PATIENCE * self._settle_s
        if isinstance(each.exports, ReadingExports):
            self._track_growth(each, content)
        # Half a line may end in half a number. A logger may leave one for hours.
        is_final = tick >= finished_at and not each.is_growing
        lines = content if is_final else whole_lines(content)
        is_whole = len(lines) == len(content)
        each.due = math.inf if is_whole or each.is_growing else finished_at
        if isinstance(each.exports, ReadingExports):
            read = partial(readings_in, each.file, lines, each.exports, self._site, self._tags)
            found, notes = await in_thread(partial(read, time.time()))
            series += found
            self._describe(each, found, notes)
        elif isinstance(each.exports, PriceExports) and is_whole:
            await self._send_prices(each, each.exports, content)
        return is_whole

    def _track_growth(self, each: _Watched, content: bytes) -> None:
        (size, checksum), key = each.last_read, _GROWING + each.file.name
        is_same_file = crc32(content[:size]) == checksum
        each.is_growing = is_same_file and (each.is_growing or 0 < size < len(content))
        each.last_read = len(content), crc32(content)
        if each.is_growing:
            self._cursor.set(key, 1)
        elif key in self._cursor.values:
            self._cursor.remove(key)

    def _describe(self, each: _Watched, found: list[TagSeries], notes: list[str]) -> None:
        """Log how a file was read, and again if one that replaces it is read in another way."""
        last = self._cursor.values
        is_old = not any((s.times > last.get(_TAG + s.tag, 0.0)).any() for s in found)
        if is_old and not each.notes and not each.is_growing:
            late = "has no reading that is newer than its tag's last, so none is sent"
            self._sink.health.note(f"{each.file.name} {late}.")
        if not (each.is_growing and each.notes):
            for note in (note for note in notes if note not in each.notes):
                self._sink.health.note(note)
            each.notes = notes

    def _refuse(self, each: _Watched, error: Exception, tick: float) -> None:
        if not isinstance(error, InputError):
            log.debug("a file could not be read", exc_info=error)
            error = InputError(f"cannot be read: {error!r}", each.file)
        self._sink.health.set_fault("file", each.file.name, str(error))
        each.due = min(each.due if each.due > tick else math.inf, tick + RETRY_S)

    async def _send_prices(self, each: _Watched, exports: PriceExports, content: bytes) -> None:
        prices, notes = await in_thread(partial(prices_in, each.file, content, exports, self._site))
        usable = usable_prices(prices, self._sink.clock.now())
        for first in range(0, len(usable), MAX_PRICES_SENT):
            # With the same id, the service ignores a list that it has taken already.
            name = f"folder-{_digest(each.file.name, each.version, first, exports)[:32]}"
            part = usable[first : first + MAX_PRICES_SENT]
            await self._sink.send_prices(PriceList(id=name, prices=part))
        for note in notes if usable else [*notes, "They are all in the past, and are not sent."]:
            self._sink.health.note(note)

    async def _send(self, series: list[TagSeries]) -> None:
        last, before = self._cursor.values, math.nan
        for sample in merge(*(_after(each, last.get(_TAG + each.tag, 0.0)) for each in series)):
            if sample.time != before:
                await self._sink.room()
            if sample.time > last.get(_TAG + sample.tag, 0.0):
                self._cursor.set(_TAG + sample.tag, sample.time)
                self._sink.add(sample)
            before = sample.time


def _after(series: TagSeries, last: float) -> Iterator[TagSample]:
    new = series.times > last
    for at, value in zip(series.times[new], series.raw[new], strict=True):
        yield TagSample(float(at), series.tag, float(value))


def _digest(*parts: object) -> str:
    return sha256(ascii(parts).encode()).hexdigest()
