"""The cells of a text file, whatever sets them apart."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from dispatch.errors import InputError
from dispatch.inputs.dates import split_time
from dispatch.inputs.numbers import is_number
from dispatch.inputs.options import TableOptions
from dispatch.inputs.rows import Budget, Row, Sheet, clean
from dispatch.inputs.text import decode

_DELIMITERS = "\t;,|"


def read_delimited(raw: bytes, path: Path | str, options: TableOptions) -> Sheet:
    remedy = f"save it as UTF-8, or name its code page, as in {options.flag('encoding')} cp1251"
    text, budget = decode(raw, path, remedy, options.encoding), Budget(path)
    if text.is_garbled:
        raise InputError(f"is not UTF-8, and in cp1252 it reads {text.sample!r}; {remedy}", path)
    budget.check(rows=text.content.count("\n"))
    lines = text.content.split("\n")
    if stated := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = stated[1], ""
    else:
        delimiter = _delimiter(lines)
    if delimiter != " ":  # counting takes a moment, and splitting so many cells a minute
        counts = [line.count(delimiter) + 1 for line in lines if line]
        budget.check(columns=max(counts, default=0), cells=sum(counts))
    warning = f"{path} {text.assumption(remedy)}" if text.sample else ""
    return Sheet(budget.kept(_split(lines, delimiter, path)), "", delimiter, warning)


def _delimiter(lines: list[str]) -> str:
    """The one that sets apart the most numbers and times."""
    sample = [line[:2000] for line in lines if line.strip()]
    sample = sample[:: len(sample) // 40 + 1]

    def score(delimiter: str) -> tuple[int, int]:
        split = (next(csv.reader([line], delimiter=delimiter)) for line in sample)
        rows = [[clean(cell) for cell in row] for row in split if len(row) > 1]
        values = sum(is_number(cell) or bool(split_time(cell)) for row in rows for cell in row)
        return values, 2 * len(rows) > len(sample)

    best = max(_DELIMITERS, key=score)
    return best if any(score(best)) else " "


def _split(lines: list[str], delimiter: str, path: Path | str) -> Iterator[Row]:
    # Without `strict`, a quote that is never closed would swallow the rest of the file.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)}|$)')
    text = ((padding.sub("", line) if '" ' in line else line) + "\n" for line in lines)
    try:
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    except ValueError:
        raise InputError(f"{delimiter!r} cannot set cells apart", path, 1) from None
    line = 1
    try:
        for cells in reader:
            yield Row(line, [clean(cell) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        cause = f"has a quotation mark out of place, or too long a cell ({error})"
        raise InputError(cause, path, line) from None
