"""EPANET's report of a file that it refuses, turned into the line at fault and its text."""

import re
from pathlib import Path

from dispatch.errors import InputError
from dispatch.inp.safe_copy import MAX_ID, Copy, line_of_rule, quoted
from dispatch.inp.text import rows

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


def numbered(copy: Copy) -> str:
    """EPANET repeats a line that it refuses, and with it a comment that gives its number."""
    return "".join(f"{line} ;{number}\n" for number, line in enumerate(copy.lines, 1))


def refusal(report: str, otherwise: str, text: str, copy: Copy, path: Path) -> InputError:
    errors = _ERROR.findall(report)
    code, said, echo = errors[0] if errors else ("", otherwise, "")
    number = _line(code, said, echo, "\n".join(copy.lines))
    cause = f"EPANET says: {copy.restored(' '.join(said.split()))}"
    if number:
        cause += f": {quoted(text.split(chr(10))[number - 1])}"
    if len(errors) > 1:
        cause += f" (and {len(errors) - 1} more)"
    return InputError(cause + _hint(code, echo), path, number)


def _line(code: str, said: str, echo: str, copied: str) -> int | None:
    if marked := re.search(r";(\d+)$", echo):
        return int(marked[1])
    if code in _DEFINED_IN:
        name = said.split()[-1]
        return next((n for n, words in rows(copied, *_DEFINED_IN[code]) if words[0] == name), None)
    # A clause of a rule is repeated without its comment, after the name of the rule.
    rule = re.search(r"~r\d+~", said)
    first = line_of_rule(rule[0]) if rule else 0
    clauses = rows(copied, "[RULE")
    return next((n for n, words in clauses if n > first and words == echo.split()), None)


def _hint(code: str, echo: str) -> str:
    if code == "252":
        return f"; an id may have {MAX_ID} letters"
    if code in ("202", "213") and re.search(r"\d,\d", echo):
        return "; write decimals with a point, and no thousands marks"
    return ""
