"""Minutes, seconds, AM or PM, and zones that have columns of their own."""

import re
from collections.abc import Callable, Iterator

from dispatch.inputs.dates import Written, clock_seconds
from dispatch.inputs.headings import listed, plain
from dispatch.inputs.table import Column, Table
from dispatch.inputs.zones import is_offset

Join = Callable[[Written, str], Written]

_MINUTE, _SECOND = re.compile(r"minut[eo]?s?|min"), re.compile(r"seconds?|sec|sekunde|segundo")
_ZONE = re.compile(r"(time ?)?zone|zeitzone|tz( .+)?|(utc |gmt )?offset")


def add_parts(
    table: Table, rows: list[list[Written]], used: list[Column], has_hours: bool
) -> list[list[Written]]:
    """`has_hours` if the last of the columns `used` holds whole hours. It gains those joined."""
    for column, join in list(_parts(table, used[-1], has_hours)):
        used.append(column)
        rows = _joined(table, rows, column, join)
    return rows


def _joined(
    table: Table, rows: list[list[Written]], column: Column, join: Join
) -> list[list[Written]]:
    return table.each(range(len(rows)), lambda n: [join(end, column.cells[n]) for end in rows[n]])


def _parts(table: Table, last: Column, has_hours: bool) -> Iterator[tuple[Column, Join]]:
    # Only right after the hour is `min` a minute. Elsewhere it is the least of some readings.
    following = table.columns[table.columns.index(last) + 1 :] if has_hours else []
    for column, word in zip(following, (_MINUTE, _SECOND), strict=False):
        if not word.fullmatch(plain(column.name)) or not column.cells[0].isdecimal():
            break
        yield column, _with_sixtieths
    for column in table.columns:
        if all(cell.lower() in ("am", "pm") for cell in column.cells):
            yield column, _with_half
        elif _ZONE.fullmatch(plain(column.name)) and is_offset(column.cells[0]):
            yield column, lambda stamp, cell: stamp._replace(zone=stamp.zone or cell)


def _with_sixtieths(stamp: Written, cell: str) -> Written:
    if not re.fullmatch(r"[0-5]?[0-9]", cell):
        raise ValueError(f"{listed([cell])} is not a minute or a second from 0 to 59")
    return stamp._replace(clock=f"{stamp.clock}:{cell:0>2}")


def _with_half(stamp: Written, cell: str) -> Written:
    if not stamp.clock or clock_seconds(stamp.clock) >= 13 * 3600:
        return stamp
    return stamp._replace(clock=f"{stamp.clock} {cell}")
