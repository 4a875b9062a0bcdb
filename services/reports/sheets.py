"""Tables for people, and CSV files in which a name stays a name when a spreadsheet opens them."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

# Where commas mark decimals, a spreadsheet begins a new cell after a semicolon, quoted or not.
_FORMULA = re.compile(r'^(?=[\t\r]|\s*[=+\-@＝＋－＠])|(?<=[;\t\r\n])(?="?[=+\-@＝＋－＠])')
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


class Table(NamedTuple):
    headings: Sequence[str]
    rows: list[list[str]]
    words: tuple[int, ...] = (0,)  # the columns that do not hold numbers


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_cell, row) for row in (headings, *rows))


def _cell(value: object) -> object:
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        return _FORMULA.sub("'", value)
    return value
