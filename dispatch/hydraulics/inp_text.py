"""An .inp file as text, for what the toolkit cannot tell or write."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from dispatch.errors import InputError
from dispatch.inputs.files import read_bytes
from dispatch.inputs.text import Text, decode

NAME_ENCODING = "save it as UTF-8, or begin it with a line such as `; encoding: cp1251`"
# As EPANET parts them: by blanks and tabs alone.
_WORD = re.compile(r'"[^"\n]*"|[^ \t\n]+')


def read_inp(path: Path) -> Text:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError("is a pipe or a device, but a network is read many times", path)
    text = decode(read_bytes(path), path, NAME_ENCODING)
    if "\xa0" not in text.content:
        return text
    # Text pasted from a web page has no-break spaces. One that may mark thousands stays a fault.
    return text._replace(content=re.sub(r"(?<!\d)\xa0|\xa0(?!\d{3}\b)", " ", text.content))


def words_of(line: str) -> list[str]:
    return [word.strip('"') for word in _WORD.findall(line.partition(";")[0])]


def cut_before(lines: list[str], pattern: str) -> Iterator[list[str]]:
    """The lines in blocks, a new one beginning at each line that matches."""
    count, begins = 0, re.compile(pattern, re.IGNORECASE).match

    def block(line: str) -> int:
        nonlocal count
        count += bool(begins(line))
        return count

    return (list(each) for _, each in groupby(lines, block))


def sections(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each section's first five characters, such as `[PUMP`, and its lines with the heading."""
    for lines in cut_before(text.split("\n"), r"[ \t]*\["):
        name = lines[0].strip().upper()[:5]
        if name == "[END]":
            return
        yield name, lines


def rows(text: str, *wanted: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line of data in some sections."""
    first = 1
    for name, lines in sections(text):
        if name in wanted:
            numbered = enumerate(map(words_of, lines[1:]), first + 1)
            yield from ((number, words) for number, words in numbered if words)
        first += len(lines)


def names_a_file(section: str, words: list[str]) -> bool:
    """Whether a line makes EPANET write or read another file, such as saved hydraulics."""
    keys = {"[OPTI": ("HYDR", "MAP", "VERI"), "[REPO": ("FILE",)}.get(section, ())
    return bool(words) and words[0].upper().startswith(keys)
