"""From the rows of a long or a wide table to readings, with their quality and their time in UTC."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from dispatch.site.mistakes import suggestion
from dispatch.site.scada import Sql
from services.gateways.readings import TagSample, is_clock_set, number
from services.gateways.sql.database import QueryError, Rows
from telemetry.frames import Quality


class Readings(NamedTuple):
    samples: list[TagSample]  # oldest first
    # What is wrong with the newest row of each tag that has rows, or an empty string.
    faults: dict[str, str]
    skipped: list[datetime]  # local times that never were


class _Cell(NamedTuple):
    # A local time may stand for two moments. Any other time has the same in both.
    early: float
    late: float
    raw: object
    code: object


class RowReader:
    def __init__(self, settings: Sql, tags: list[str]) -> None:
        self._settings, self._tags = settings, dict.fromkeys(tags)
        self._zone = ZoneInfo(settings.timezone) if settings.timezone else None
        self._codes: dict[object, Quality] = {_code(c): "uncertain" for c in settings.uncertain}
        self._codes |= {_code(each): "good" for each in settings.good}

    def read(self, table: Rows) -> Readings:
        """Raises QueryError."""
        found, cells = Readings([], {}, []), defaultdict[str, list[_Cell]](list)
        times: dict[object, tuple[float, float]] = {}
        for tag, written, raw, code in self._cells(table):
            early, late = times.get(written) or times.setdefault(written, self._moments(written))
            if early <= late:
                cells[tag].append(_Cell(early, late, raw, code))
            else:
                found.skipped.append(_as_datetime(written))
        for tag, own in cells.items():
            timed = sorted(zip(_resolved(own), own, strict=True), key=lambda pair: pair[0])
            for time, cell in timed:
                value = _number(cell.raw)
                quality = "bad" if value is None else self._quality(cell.code)
                found.samples.append(TagSample(time, tag, value or 0.0, quality))
            is_text = value is None and isinstance(cell.raw, str)
            fault = f"the tag {tag!r} holds {repr(cell.raw)[:60]}, which is not a number"
            found.faults[tag] = fault if is_text and self._quality(cell.code) != "bad" else ""
        found.samples.sort()
        return found

    def _cells(self, table: Rows) -> Iterator[tuple[str, object, object, object]]:
        """Each reading's tag, time, value and quality code, as they are written."""
        columns, rows = self._settings.columns, table.rows
        time = _place(table, columns.time, "time")
        if columns.order:
            order = _place(table, columns.order, "order")
            rows = sorted(rows, key=lambda row: (row[order] is None, row[order]))
        if columns.tag:
            tag, value = _place(table, columns.tag, "tag"), _place(table, columns.value, "value")
            quality = _place(table, columns.quality, "quality") if columns.quality else time
            for row in rows:
                # A column of fixed width pads its names.
                if (name := str(row[tag]).rstrip()) in self._tags:
                    yield name, row[time], row[value], row[quality]
            return
        present = {name.casefold() for name in table.names}
        if not (names := [name for name in self._tags if name.casefold() in present]):
            cause = f"no column is named like a tag: there are {', '.join(table.names[:12])}"
            raise QueryError(f"{cause}; list them under `tags`, or add `tag` under `columns`")
        for name in names:
            value, pattern = _place(table, name, "tag"), columns.quality
            quality = _place(table, pattern.replace("{tag}", name), "quality") if pattern else time
            # In a wide table, NULL only says that the tag was not logged at that time.
            yield from ((name, r[time], r[value], r[quality]) for r in rows if r[value] is not None)

    def _quality(self, code: object) -> Quality:
        return self._codes.get(_code(code), "bad") if self._settings.columns.quality else "good"

    def _moments(self, written: object) -> tuple[float, float]:
        """The earlier and the later meaning of a time. For a skipped time, they are exchanged."""
        if epoch := self._settings.epoch:
            seconds = (_number(written) or 0.0) / (1000 if epoch == "ms" else 1)
            if not is_clock_set(seconds):
                raise QueryError(f"{repr(written)[:60]} is no time in {epoch}; check `epoch`")
            return seconds, seconds
        moment = _as_datetime(written)
        if moment.tzinfo and self._zone:
            raise QueryError("its times have an offset; remove `timezone`")
        if moment.tzinfo:
            return moment.timestamp(), moment.timestamp()
        if not self._zone:
            raise QueryError("its times have no offset; name their `timezone`, such as UTC")
        early, late = (moment.replace(tzinfo=self._zone, fold=n).timestamp() for n in (0, 1))
        return early, late


def _resolved(cells: list[_Cell]) -> list[float]:
    """The time of each of a tag's rows, which are in the order in which they were written.

    In the hour that a clock repeats, the rows after its one step back are of the second pass. If
    the rows are sorted by that clock, the second row of each time is.
    """
    times, seen = [cell.early for cell in cells], set[float]()
    repeated = [place for place, cell in enumerate(cells) if cell.early < cell.late]
    backs = [b for a, b in pairwise(repeated) if cells[b].early <= cells[a].early]
    for place in repeated:
        is_second_pass = place >= backs[0] if len(backs) == 1 else cells[place].early in seen
        if is_second_pass:
            times[place] = cells[place].late
        seen.add(cells[place].early)
    return times


def _place(table: Rows, name: str, key: str) -> int:
    """Databases change the case of names that were not quoted."""
    for names, wanted in (
        (table.names, name),
        ([*map(str.casefold, table.names)], name.casefold()),
    ):
        if wanted in names:
            return names.index(wanted)
    hint = suggestion(name, table.names)
    raise QueryError(f"there is no column {name!r} for `columns.{key}`{hint}")


def _as_datetime(written: object) -> datetime:
    if isinstance(written, datetime):
        return written
    with suppress(ValueError):
        if isinstance(written, str):
            return datetime.fromisoformat(written)
    advice = "check `time` under `columns`, or give the `epoch` of a number"
    raise QueryError(f"{repr(written)[:60]} is not a time; {advice}")


def _number(raw: object) -> float | None:
    return number(float(raw) if isinstance(raw, Decimal) else raw)


def _code(written: object) -> object:
    """192, 192.0 and "192" are one code, and so are "Good" and "good"."""
    return str(written).strip().casefold() if (value := _number(written)) is None else value
