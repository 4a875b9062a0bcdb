"""An .inp file as text, for what the toolkit cannot read or write."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from dispatch.errors import InputError
from dispatch.text_files import Text, decode, read_bytes

# EPANET's own limits: the letters of an id, and the words and bytes of a line.
MAX_ID, MAX_WORDS, MAX_LINE = 31, 40, 1000

NAME_ENCODING = "save it as UTF-8, or begin it with a line such as `; encoding: cp1251`"
# Sections of free text or drawing, which have no effect on a simulation.
UNREAD_SECTIONS = {"[TITL", "[LABE", "[BACK"}

# EPANET separates words by blanks and tabs alone.
_WORD = re.compile(r'"[^"\n]*"|[^ \t\n]+')
# After a quoted id EPANET reads on past the end of the line, so it must find blanks there.
_BLANKS = " ;" + " " * 40


class InpSection(NamedTuple):
    name: str  # its first five characters, such as `[PUMP`
    first: int  # the number of its heading's line
    lines: list[str]  # with the heading


def read_inp(path: Path) -> Text:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError("is a pipe or a device, but a network is read many times", path)
    text = decode(read_bytes(path), path, NAME_ENCODING)
    if "\xa0" not in text.content:
        return text
    # Text pasted from a web page has no-break spaces. One that may mark thousands stays an error.
    return text._replace(content=re.sub(r"(?<!\d)\xa0|\xa0(?!\d{3}\b)", " ", text.content))


def words_of(line: str) -> list[str]:
    """The words before the comment, without their quotation marks."""
    return [word.strip('"') for word in _WORD.findall(line.partition(";")[0])]


def line_of(words: Iterable[str]) -> str:
    """The inverse of `words_of`."""
    line = " ".join(w if w and " " not in w and "\t" not in w else f'"{w}"' for w in words)
    return f" {line}{_BLANKS}" if '"' in line else f" {line}"


def with_word(line: str, place: int, word: str) -> str:
    """The line with one word replaced, or added after the last. Its layout and comment stay."""
    found = list(_WORD.finditer(line.partition(";")[0]))
    if place == len(found):
        return f"{line[: found[-1].end()]}  {word}{line[found[-1].end() :]}"
    return line[: found[place].start()] + word + line[found[place].end() :]


def number_in(word: str) -> float:
    """The value of a word, or NaN if it is not a finite number."""
    try:
        value = float(word)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) and word.isascii() and "_" not in word else math.nan


def cut_before(lines: list[str], pattern: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Blocks that begin at each line that matches, with that line's number."""
    begins = re.compile(pattern, re.IGNORECASE).match
    starts = [0, *(at for at, line in enumerate(lines) if at and begins(line))]
    return ((first + at, lines[at:end]) for at, end in pairwise([*starts, len(lines)]))


def sections(text: str) -> Iterator[InpSection]:
    for first, lines in cut_before(text.split("\n"), r"[ \t]*\["):
        name = lines[0].lstrip(" \t").upper()[:5]
        if name == "[END]":
            return
        yield InpSection(name, first, lines)


def rows(text: str, *wanted: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line of data in some sections."""
    for name, first, lines in sections(text):
        if name in wanted:
            numbered = enumerate(map(words_of, lines[1:]), first + 1)
            yield from ((number, words) for number, words in numbered if words)


def names_a_file(section: str, words: list[str]) -> bool:
    """Whether a line makes EPANET write or read another file, such as saved hydraulics."""
    keys = {"[OPTI": ("HYDR", "MAP", "VERI"), "[REPO": ("FILE",)}.get(section, ())
    return bool(words) and words[0].upper().startswith(keys)


def quoted(text: str, number: int) -> str:
    """The line of that number, as an error message shows it."""
    words = " ".join(text.split("\n", number)[number - 1].split())
    return words if len(words) <= 200 else f"{words[:200]}…"


def error_at(cause: str, text: str, path: Path, number: int) -> InputError:
    return InputError(f"{cause}: {quoted(text, number)}", path, number)
