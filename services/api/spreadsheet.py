"""CSV text that is safe to open: a spreadsheet never runs a name as a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# Where commas mark decimals, a spreadsheet begins a new cell after a semicolon, quoted or not.
_FORMULA = re.compile(r'^(?=[\t\r]|\s*[=+\-@＝＋－＠])|(?<=[;\t\r\n])(?="?[=+\-@＝＋－＠])')
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def csv_text(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO(newline="")
    csv.writer(text).writerows(map(_cell, row) for row in (headings, *rows))
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        return _FORMULA.sub("'", value)
    return value
