"""Which rows of a sheet are titles, headings, units, data and footnotes."""

import re
from collections import Counter
from dataclasses import dataclass
from statistics import median_low

from dispatch.tables.cells import is_missing, is_number, split_time
from dispatch.tables.headings import UNIT_WORD, day_span, is_unit, plain, says_time, split_amount
from dispatch.tables.sheets import Row

_SUMMARY = re.compile(
    r"(grand )?(totals?|totale|sum|summe|soma|gesamt|mean|average|avg|media|mittel(wert)?"
    r"|m(in|ax)(imum|imo)?|count)"
)
_SYSTEM_TAG = re.compile(r"\$\w+\$")  # with which WinCC marks its own stops and counts
_DESCRIPTION = re.compile(r"desc(r|ription|riptor)?|beschreibung|comment|label")


@dataclass(frozen=True)
class TableLayout:
    titles: list[Row]
    header: Row | None
    units: Row | None
    body: list[Row]
    footnotes: list[Row]


def find_layout(rows: list[Row]) -> TableLayout | None:
    """None if no rows hold data."""
    if (start := _first_data(rows)) is None:
        return None
    head, units = _without_units(rows[:start])
    header = head.pop() if head and not _is_title(head[-1], rows[start]) else None
    if header:
        # A historian's export may have a row for each property of its tags, in any order.
        like = [row for row in head[-3:] if len(row.cells) == len(header.cells)]
        units = units or next(filter(_lists_units, like), None)
        if _DESCRIPTION.fullmatch(plain(header.cells[0])):
            header = next((row for row in like if says_time(row.cells[0])), header)
        elif like and {"String", "Number"} <= set(header.cells):  # the type of each column
            header = like[-1]
    repeats = [row.cells for row in (header, units) if row]
    body = [row for row in rows[start:] if row.cells not in repeats and not _is_comment(row)]
    footnotes: list[Row] = []
    while body and _is_footnote(body[-1]):
        footnotes.append(body.pop())
    return TableLayout(head, header, units, body, footnotes[::-1]) if body else None


def _without_units(head: list[Row]) -> tuple[list[Row], Row | None]:
    """The rows above the row of units, and that row."""
    for at in range(len(head) - 1, max(len(head) - 4, 0), -1):
        if _is_units(head[at], head[at - 1]):
            return head[:at], head[at]
        # Only a row with nothing over the times, such as a logger's "Avg", may follow the units.
        if head[at].cells[0]:
            break
    return head, None


def _kind(cell: str) -> str:
    if is_number(split_amount(cell)[0]):
        return "number"
    return "time" if split_time(cell) else "text"


def _has_values(row: Row) -> bool:
    return any(_kind(cell) != "text" for cell in row.filled)


def _first_data(rows: list[Row]) -> int | None:
    # Headings that number the hours of a day look like data, and come first among the long rows.
    at = next((at for at, row in enumerate(rows[:40]) if len(row.filled) > 20), None)
    span = None if at is None else day_span(rows[at].cells)
    if at is not None and span and not any(map(split_time, rows[at].cells[: span.start])):
        return at + 1
    sample = [row for row in rows[:: len(rows) // 40 + 1] + rows[-3:] if _has_values(row)]
    counts = Counter((_kind(cell), at) for row in sample for at, cell in enumerate(row.cells))
    usual = [key for key, count in counts.items() if key[0] != "text" and 2 * count >= len(sample)]
    if not usual:
        return None
    # Headings may be numbers and titles may hold dates, so data is known by one key column.
    kind, column = min(usual, key=lambda key: (key[0] != "time", key[1]))

    def is_data(row: Row) -> bool:
        return column < len(row.cells) and _kind(row.cells[column]) == kind

    full = median_low(len(row.filled) for row in sample if is_data(row))
    start = next(at for at, row in enumerate(rows) if is_data(row) and len(row.filled) >= full)
    while start and (is_data(rows[start - 1]) or _is_flawed_data(rows, start - 1)):
        start -= 1
    return start


def _is_flawed_data(rows: list[Row], at: int) -> bool:
    """Whether a row with values stands right under the headings, and so cannot be them."""
    if at == 0 or rows[at - 1].line != rows[at].line - 1 or not _has_values(rows[at]):
        return False
    return len(rows[at - 1].filled) >= max(len(rows[at].filled), 2)


def _is_units(row: Row, above: Row) -> bool:
    if len(above.filled) < max(len(row.filled) - 1, 2):
        return False
    if says_time(row.cells[0]) and above.cells[0] and not says_time(above.cells[0]):
        return False
    # The first cell belongs to the time, and holds its form, its zone or the word "unit".
    cells = [cell for cell in row.cells[1:] if not is_missing(cell)]
    units = sum(is_unit(cell) or cell[0] + cell[-1] in ("[]", "()") for cell in cells)
    return 2 * units >= len(cells) and (
        units > 0 or (is_missing(row.cells[0]) and not _is_comment(row))
    )


def _lists_units(row: Row) -> bool:
    cells = [cell for cell in row.cells[1:] if not is_missing(cell)]
    is_labelled = not row.cells[0] or UNIT_WORD.fullmatch(plain(row.cells[0]))
    return bool(is_labelled and cells) and 2 * sum(map(is_unit, cells)) >= len(cells)


def _is_title(row: Row, data: Row) -> bool:
    return len(row.filled) == 1 and bool(row.cells[0]) and len(data.filled) > 1


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return (first.startswith("#") and not _has_values(row)) or bool(_SYSTEM_TAG.fullmatch(first))


def _is_footnote(row: Row) -> bool:
    first = row.filled[0]
    if _SUMMARY.fullmatch(plain(first)):
        return not any(map(split_time, row.filled))  # or it is a tag, in long form
    is_words = not _has_values(row) and not re.match(r"\d+[-/.:]", first)
    return is_words or (first.endswith(":") and len(row.filled) == 2)
