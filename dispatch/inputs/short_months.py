"""Months as spreadsheets show them: `Jan-24`, which alone might as well be the 24th of January."""

import re
from datetime import UTC, datetime
from itertools import pairwise

from dispatch.inputs.dates import full_year, month_number
from dispatch.inputs.table import Column, Table

_SHORT = re.compile(r"([^\W\d_]{3,10}\.?)[-/ ]?'?(\d\d)")
# A year further ahead than this is more likely one of the last century.
_MOST_YEARS_AHEAD = 5


def short_months(table: Table, column: Column) -> list[str] | None:
    """The cells as `2024-01`, or None if they are no such months. Raises InputError in doubt."""
    months = []
    for cell in column.cells:
        if not (found := _SHORT.fullmatch(cell)) or not (month := month_number(found[1])):
            return None
        months.append((full_year(int(found[2])), month))
    advice = "write years with four digits"
    if not _are_years(months):
        raise table.error(f"{column.cells[0]!r} could be a month or a day; {advice}", 0)
    for row, (year, _) in enumerate(months):
        if year > datetime.now(UTC).year + _MOST_YEARS_AHEAD:
            cause = f"{column.cells[row]!r} could be in {year - 100} or {year}"
            raise table.error(f"{cause}; {advice}", row)
    return [f"{year}-{month:02}" for year, month in months]


def _are_years(months: list[tuple[int, int]]) -> bool:
    """Some number is no day of a month; or the rows go month by month, and not on each 1st."""
    numbers = {year % 100 for year, _ in months}
    if not numbers <= set(range(1, 32)):
        return True
    counted = dict.fromkeys(12 * year + month for year, month in months)
    steps = [abs(after - before) for before, after in pairwise(counted)]
    return numbers != {1} and 2 * steps.count(1) > len(steps)
