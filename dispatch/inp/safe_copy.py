"""The copy of an .inp file that EPANET is given.

Its parser cuts long lines, takes `−5` for 0 and `nan` for a number, counts an id's length in bytes,
and overruns its memory on some lines. So each word that it might mistake gets a plain stand-in,
which still serves as an id but as nothing else, and lines that it would misread are refused.
"""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from dispatch.errors import InputError
from dispatch.inp.text import names_a_file, sections, words_of

MAX_LINES = 2_000_000
# EPANET's own limits: letters of an id, and words and bytes of a line.
MAX_ID, _MAX_WORDS, _MAX_LINE = 31, 40, 1000
_MAX_WORD = 100

_UNREAD = {"[TITL", "[LABE", "[BACK"}
# With fewer words EPANET skips a link, or makes up a pipe's size.
_LEAST_WORDS = {"[PIPE": 6, "[PUMP": 3, "[VALV": 5}
_MAY_BE_ODD = re.compile(r'[^ -}\t]|"|nan|inf|\de\+?\d{3}|0x|:\S*:\S*:', re.IGNORECASE)
_PLAIN = re.compile(r"(?!\[|[-+]?(0x|nan\())[!#-}]+", re.IGNORECASE)
_STAND_IN = re.compile(r"~r?\d+~")


@dataclass
class Copy:
    """`lines` are the file's own, one for one, with no comments."""

    lines: list[str] = field(default_factory=list)
    stand_ins: dict[str, str] = field(default_factory=dict)  # by the file's word
    words: dict[str, str] = field(default_factory=dict)  # by stand-in

    def restored(self, text: str) -> str:
        return _STAND_IN.sub(lambda found: self.words.get(found[0], found[0]), text)

    def add(self, section: str, line: str) -> None:
        """Raises ValueError with the cause."""
        data = line.partition(";")[0]
        is_plain = not _MAY_BE_ODD.search(data)
        words = data.split() if is_plain else words_of(data)
        if not words or names_a_file(section, words):
            self.lines.append("")
            return
        _check(section, words)
        if section == "[RULE" and len(words) == 2 and words[0].upper().startswith("RULE"):
            # Rules may share a name, so each goes by its line.
            label = f"~r{len(self.lines) + 1}~"
            self.words[label], words = words[1], ["RULE", label]
        elif not is_plain:
            words = list(map(self._for_epanet, words))
        if len(copied := " ".join(words)) > _MAX_LINE:
            raise ValueError(f"EPANET reads only {_MAX_LINE} letters of a line; split it")
        self.lines.append(copied)

    def _for_epanet(self, word: str) -> str:
        if _PLAIN.fullmatch(word) and word.count(":") < 3 and _is_finite(word):
            return word
        if word not in self.stand_ins:
            # A stand-in for too long an id is too long as well.
            number = str(len(self.words)).zfill(MAX_ID * (len(word) > MAX_ID))
            self.stand_ins[word], self.words[f"~{number}~"] = f"~{number}~", word
        return self.stand_ins[word]


@lru_cache(maxsize=4)
def copy_of(text: str, path: Path) -> Copy:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more than the limit of {MAX_LINES:,} lines", path)
    copy = Copy()
    for section, _, (heading, *body) in sections(text):
        is_section = section.startswith("[")
        copy.lines.append(words_of(heading)[0][:MAX_ID] if is_section else "")
        for line in body:
            try:
                copy.add(section, line if is_section and section not in _UNREAD else "")
            except ValueError as error:
                raise InputError(f"{error}: {quoted(line)}", path, len(copy.lines) + 1) from None
    return copy


def line_of_rule(label: str) -> int:
    return int(label.strip("~r"))


def quoted(line: str) -> str:
    words = " ".join(line.split())
    return words if len(words) <= 200 else f"{words[:200]}…"


def _check(section: str, words: list[str]) -> None:
    if len(words) > _MAX_WORDS:
        raise ValueError(f"EPANET reads only the first {_MAX_WORDS} words of a line; split it")
    if max(map(len, words)) > _MAX_WORD:
        raise ValueError(f"a word has more than {_MAX_WORD} letters")
    if section in ("[PATT", "[CURV") and len(words[0]) > MAX_ID:
        raise ValueError(f"an id may have {MAX_ID} letters")
    # Where these two lack their number, EPANET crashes.
    lacks_number = (section == "[SOUR" and len(words) == 2 and words[1][:1].isalpha()) or (
        section == "[RULE" and len(words) == 1 and words[0].upper().startswith("PRIO")
    )
    if lacks_number or len(words) < _LEAST_WORDS.get(section, 0):
        raise ValueError("a value is missing")


def _is_finite(word: str) -> bool:
    try:
        return all(math.isfinite(float(part)) for part in word.split(":"))
    except ValueError:
        return True
