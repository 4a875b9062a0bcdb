"""The copy of an .inp file that EPANET is given.

Its parser cuts long lines, takes `−5` for 0 and `nan` for a number, counts an id's length in bytes,
and overruns its memory on some lines. So each word that it might mistake gets a plain stand-in,
which still serves as an id but as nothing else, and lines that it would misread are refused.
"""

import math
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from dispatch.errors import InputError
from dispatch.hydraulics.inp_text import names_a_file, sections, words_of

MAX_LINES = 2_000_000
# EPANET's own limits: letters of an id, and words and bytes of a line.
MAX_ID, _MAX_WORDS, _MAX_LINE = 31, 40, 1000
_MAX_WORD = 100

_UNREAD = {"[TITL", "[LABE", "[BACK"}
# With fewer words EPANET skips a link, or makes up a pipe's size.
_LEAST_WORDS = {"[PIPE": 6, "[PUMP": 3, "[VALV": 5}
_ODD_WORD = re.compile(r'[^ -~\t]|"|nan|inf|\de\+?\d{3}|0x|:\S*:\S*:', re.IGNORECASE)
_STAND_IN = re.compile(r"~\d+~")


@dataclass(frozen=True)
class Copy:
    """`lines` are the file's own, one for one, with no comments. `words` are by their stand-ins."""

    lines: list[str]
    words: dict[str, str]

    def restored(self, text: str) -> str:
        return _STAND_IN.sub(lambda found: self.words.get(found[0], found[0]), text)


@lru_cache(maxsize=4)
def copy_of(text: str, path: Path) -> Copy:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines", path)
    lines: list[str] = []
    stand_ins: dict[str, str] = {}
    for section, (heading, *body) in sections(text):
        is_read = section.startswith("[") and section not in _UNREAD
        lines.append(heading.partition(";")[0].split()[0][:_MAX_WORD] if "[" in section[:1] else "")
        for line in body:
            try:
                lines.append(_copied(section, line, stand_ins) if is_read else "")
            except ValueError as error:
                raise InputError(f"{error}: {quoted(line)}", path, len(lines) + 1) from None
    return Copy(lines, {stand_in: word for word, stand_in in stand_ins.items()})


def quoted(line: str) -> str:
    words = " ".join(line.split())
    return words if len(words) <= 200 else f"{words[:200]}…"


def _copied(section: str, line: str, stand_ins: dict[str, str]) -> str:
    data = line.partition(";")[0]
    is_plain = "~" not in data and not _ODD_WORD.search(data)
    words = data.split() if is_plain else words_of(data)
    if not words or names_a_file(section, words):
        return ""
    if len(data) > 2 * _MAX_WORDS:
        _check_length(words)
    if len(words) < _LEAST_WORDS.get(section, 0) or _lacks_strength(section, words):
        raise ValueError("a value is missing")
    if not is_plain:
        words = [_for_epanet(word, stand_ins) for word in words]
    if len(copied := " ".join(words)) > _MAX_LINE:
        raise ValueError(f"EPANET reads only {_MAX_LINE} letters of a line; split it")
    return copied


def _check_length(words: list[str]) -> None:
    if len(words) > _MAX_WORDS:
        raise ValueError(f"EPANET reads only the first {_MAX_WORDS} words of a line; split it")
    if max(map(len, words)) > _MAX_WORD:
        raise ValueError(f"a word has more than {_MAX_WORD} letters")


def _lacks_strength(section: str, words: list[str]) -> bool:
    return section == "[SOUR" and len(words) == 2 and words[1][:1].isalpha()


def _for_epanet(word: str, stand_ins: dict[str, str]) -> str:
    is_plain = re.fullmatch(r"(?!\[|[-+]?(0x|nan\())[!#-}]+", word, re.IGNORECASE)
    if is_plain and word.count(":") < 3 and _is_finite(word):
        return word
    # A stand-in for too long an id is too long as well.
    number = str(len(stand_ins)).zfill(MAX_ID * (len(word) > MAX_ID))
    return stand_ins.setdefault(word, f"~{number}~")


def _is_finite(word: str) -> bool:
    try:
        return all(math.isfinite(float(part)) for part in word.split(":"))
    except ValueError:
        return True
