"""Numbers as people write them: `1,022.27`, `1.022,27`, `,11`, `ON`."""

import math
import re

# Longer text is never a number or a time, and patterns are not tried on it.
LONGEST_VALUE = 100


class Stored(str):
    """A number that a workbook stored as one, so that its point is surely a decimal point."""


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+−–]?{digits}(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("−–", "--", ", '’"),
    ",": str.maketrans("−–,", "--.", ". '’"),
}
_NUMBER_LIKE = re.compile(r"[-+−–(]?\s*(?:R\$|[€$£])?\s*[.,]?\d(?!\.#)")
_STATES = dict.fromkeys(["on", "true", "open", "running", "yes"], 1.0)
_STATES |= dict.fromkeys(["off", "false", "closed", "stopped", "no"], 0.0)
_MISSING = re.compile(
    r"[-–—?*.]*|nan|n/?[ae]|null|none|(bad|no) (data|input|value)|bad|#[a-z].*", re.IGNORECASE
)


def is_number(cell: str) -> bool:
    return len(cell) <= LONGEST_VALUE and any(form.fullmatch(cell) for form in _NUMBER.values())


def is_state(cell: str) -> bool:
    return cell.lower() in _STATES


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual ways to say that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def fitting_marks(cell: str) -> str:
    """The decimal marks with which a cell could have been written: none if it has no mark."""
    if isinstance(cell, Stored) or ("." not in cell and "," not in cell):
        return ""
    point, comma = _NUMBER["."].fullmatch(cell), _NUMBER[","].fullmatch(cell)
    return ("." if point else "") + ("," if comma else "")


def to_number(cell: str, decimal: str) -> float:
    """A cell's value, or NaN for words such as `Bad Data`. Raises ValueError with the cause."""
    if isinstance(cell, Stored):
        value = float(cell)
    elif _NUMBER[decimal].fullmatch(cell):
        value = float(cell.translate(_PLAIN[decimal]))
    elif is_number(cell):
        raise ValueError(f"{cell!r} is not a number where the decimal mark is {decimal!r}")
    elif _NUMBER_LIKE.match(cell):
        raise ValueError(f"{cell[:LONGEST_VALUE]!r} is not a number")
    else:
        return _STATES.get(cell.lower(), math.nan)
    if not math.isfinite(value):
        raise ValueError(f"{cell[:LONGEST_VALUE]!r} is too large a number")
    return value
