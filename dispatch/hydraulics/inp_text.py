"""An .inp file as text, for what the toolkit cannot tell or write."""

import re
from collections.abc import Iterator
from itertools import groupby


def words_of(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line.split(";")[0])]


def cut_before(lines: list[str], pattern: str) -> Iterator[list[str]]:
    """The lines in blocks, a new one beginning at each line that matches."""
    count = 0

    def block(line: str) -> int:
        nonlocal count
        count += bool(re.match(pattern, line, re.IGNORECASE))
        return count

    return (list(each) for _, each in groupby(lines, block))


def sections(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each section's first five characters, such as `[PUMP`, and its lines with the heading."""
    for lines in cut_before(text.split("\n"), r"\s*\["):
        name = lines[0].strip().upper()[:5]
        if name == "[END]":
            return
        yield name, lines
