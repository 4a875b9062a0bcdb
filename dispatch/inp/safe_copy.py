"""The copy of an .inp file that EPANET is given, and EPANET's errors traced back to the file.

EPANET's parser cuts long lines, takes `−5` for 0 and `nan` for a number, counts an id's length in
bytes, and overruns its memory on some lines. So each word that it might misread is replaced by an
alias, which is valid as an id and as nothing else, and lines that it would misread are refused.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from dispatch.errors import InputError
from dispatch.inp import text
from dispatch.inp.text import MAX_ID, MAX_LINE, MAX_WORDS, UNREAD_SECTIONS, words_of
from dispatch.inp.upgrade import upgraded
from dispatch.inp.value_checks import bad_values

_MAX_WORD = 100  # letters
# With fewer words EPANET skips a link, or makes up a pipe's size.
_MIN_WORDS = {"[PIPE": 6, "[PUMP": 3, "[VALV": 5}
_MAY_NEED_ALIAS = re.compile(r'[^ -}\t]|"|nan|inf|\de\+?\d{3}|0x|:\S*:\S*:', re.IGNORECASE)
_PLAIN = re.compile(r"(?!\[|[-+]?(0x|nan\())[!#-}]+", re.IGNORECASE)
_ALIAS = re.compile(r"~r?\d+~")

# 200 and 110 only say that there were other errors, and 233 repeats 234.
_ERROR = re.compile(r"Error (?!200|110|233)(\d+): *(.*?)(?:[:.]\n(.*))?$", re.MULTILINE)
# Errors found after reading end with an id, which is defined in one of these sections.
_DEFINED_IN = {
    "225": ("[TANK", "[RESE"),
    "226": ("[PUMP",),
    "227": ("[PUMP",),
    "230": ("[CURV",),
    "231": ("[CURV",),
    "232": ("[PATT",),
    "234": ("[JUNC", "[TANK", "[RESE"),
}


class SafeCopy:
    """The upgraded file with no comments. Raises InputError for a line that must not be run."""

    def __init__(self, content: str, path: Path) -> None:
        self._content, self._path = content, path
        self.lines: list[str] = []
        self._numbers: list[int] = []  # of the user's line that each line stands for
        self.aliases: dict[str, str] = {}  # by the file's word
        self.originals: dict[str, str] = {}  # by alias
        sections = upgraded(content, path)
        for section, lines in sections:
            if section.startswith("["):
                self._append(lines[0][0], words_of(lines[0][1])[0][:MAX_ID])
                for number, line in lines[1:] if section not in UNREAD_SECTIONS else ():
                    try:
                        self._append(number, self._copied(section, number, line))
                    except ValueError as error:
                        raise text.error_at(str(error), content, path, number) from None
        if bad := next(bad_values(sections), None):
            raise text.error_at(bad.cause, content, path, bad.line)

    def numbered(self) -> str:
        """EPANET repeats a line that it refuses, and with it a comment that gives its number."""
        return "".join(f"{line} ;{n}\n" for n, line in zip(self._numbers, self.lines, strict=True))

    def error(self, report: str, default: str) -> InputError:
        """The first error in EPANET's report on the `numbered` copy, with the user's line."""
        errors = _ERROR.findall(report)
        code, message, echo = errors[0] if errors else ("", default, "")
        number = self._line_at_fault(code, message, echo)
        message = _ALIAS.sub(lambda alias: self.originals.get(alias[0], alias[0]), message)
        cause = f"EPANET says: {' '.join(message.split())}"
        if number:
            cause += f": {text.quoted(self._content, number)}"
        if len(errors) > 1:
            cause += f" (and {len(errors) - 1} more)"
        if code == "252":
            cause += f"; an id may have {MAX_ID} letters"
        elif code in ("202", "213") and re.search(r"\d,\d", echo):
            cause += "; write decimals with a point, and no thousands marks"
        return InputError(cause, self._path, number)

    def _append(self, number: int, line: str) -> None:
        if line:
            self.lines.append(line)
            self._numbers.append(number)

    def _copied(self, section: str, number: int, line: str) -> str:
        """Raises ValueError with the cause."""
        data = line.partition(";")[0]
        is_plain = not _MAY_NEED_ALIAS.search(data)
        words = data.split() if is_plain else words_of(data)
        if not words or text.names_a_file(section, words):
            return ""
        _check_words(section, words)
        if section == "[RULE" and len(words) == 2 and words[0].upper().startswith("RULE"):
            # Rules may share a name, so each is named by its line.
            self.originals[f"~r{number}~"], words = words[1], ["RULE", f"~r{number}~"]
        elif not is_plain:
            words = list(map(self._safe_word, words))
        if len(copied := " ".join(words)) > MAX_LINE:
            raise ValueError(f"EPANET reads only {MAX_LINE} letters of a line; split it")
        return copied

    def _safe_word(self, word: str) -> str:
        if _PLAIN.fullmatch(word) and word.count(":") < 3 and _is_finite(word):
            return word
        if word not in self.aliases:
            # An id that is too long gets an alias that is too long, so that EPANET refuses it.
            number = str(len(self.originals)).zfill(MAX_ID if len(word) > MAX_ID else 0)
            self.aliases[word], self.originals[f"~{number}~"] = f"~{number}~", word
        return self.aliases[word]

    def _line_at_fault(self, code: str, message: str, echo: str) -> int | None:
        if marked := re.search(r";(\d+)$", echo):
            return int(marked[1])
        if code in _DEFINED_IN:
            name = message.split()[-1]
            return next((n for n, w in self._rows(*_DEFINED_IN[code]) if w[0] == name), None)
        # A clause of a rule is repeated without its comment, after the name of the rule.
        rule = re.search(r"~r\d+~", message)
        first = line_of_rule(rule[0]) if rule else 0
        return next((n for n, w in self._rows("[RULE") if n > first and w == echo.split()), None)

    def _rows(self, *sections: str) -> Iterator[tuple[int, list[str]]]:
        found = text.rows("\n".join(self.lines), *sections)
        return ((self._numbers[number - 1], words) for number, words in found)


safe_copy = lru_cache(maxsize=4)(SafeCopy)


def line_of_rule(alias: str) -> int:
    return int(alias.strip("~r"))


def _check_words(section: str, words: list[str]) -> None:
    if len(words) > MAX_WORDS:
        raise ValueError(f"EPANET reads only the first {MAX_WORDS} words of a line; split it")
    if max(map(len, words)) > _MAX_WORD:
        raise ValueError(f"a word has more than {_MAX_WORD} letters")
    if section in ("[PATT", "[CURV") and len(words[0]) > MAX_ID:
        raise ValueError(f"an id may have {MAX_ID} letters")
    # Where these two lack their number, EPANET crashes.
    lacks_number = (section == "[SOUR" and len(words) == 2 and words[1][:1].isalpha()) or (
        section == "[RULE" and len(words) == 1 and words[0].upper().startswith("PRIO")
    )
    if lacks_number or len(words) < _MIN_WORDS.get(section, 0):
        raise ValueError("a value is missing")


def _is_finite(word: str) -> bool:
    try:
        return all(math.isfinite(float(part)) for part in word.split(":"))
    except ValueError:
        return True
