"""Tables for people, JSON files, and CSV files in which a name stays a name in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

# Where commas mark decimals, a spreadsheet begins a new cell after a semicolon, quoted or not.
_FORMULA = re.compile(r'^(?=[\t\r]|\s*[=+\-@＝＋－＠])|(?<=[;\t\r\n])(?="?[=+\-@＝＋－＠])')
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


class Table(NamedTuple):
    headings: Sequence[str]
    rows: list[list[str]]
    words: tuple[int, ...] = (0,)  # the columns that do not hold numbers


def write_json(path: Path, value: object) -> None:
    path.write_bytes(msgspec.json.encode(value) + b"\n")


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    path.write_text(csv_text(headings, rows), encoding="utf-8", newline="")


def csv_text(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO(newline="")
    csv.writer(text).writerows(map(_cell, row) for row in (headings, *rows))
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        return _FORMULA.sub("'", value)
    return value
