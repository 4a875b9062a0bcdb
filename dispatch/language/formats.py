"""Numbers, quantities, dates and names as the reader writes them. Values come in SI."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from functools import cache
from typing import Literal, NamedTuple

from dispatch.language.readers import reader
from dispatch.units import DAY, FOOT, GALLON, HOUR, UNITS

Kind = Literal[
    "length",
    "small length",
    "diameter",
    "pressure",
    "volume",
    "small volume",
    "large volume",
    "flow",
    "small flow",
    "hourly flow",
    "large flow",
]


class Unit(NamedTuple):
    symbol: str
    size: float  # in SI


_UNITS: dict[Kind, tuple[Unit, Unit]] = {
    "length": (Unit("m", 1.0), Unit("ft", FOOT)),
    "small length": (Unit("cm", 0.01), Unit("in", FOOT / 12)),
    "pressure": (Unit("m", 1.0), Unit("psi", UNITS["pressure"]["psi"])),
    "diameter": (Unit("mm", 1e-3), Unit("in", FOOT / 12)),
    "volume": (Unit("m³", 1.0), Unit("gal", GALLON)),
    "small volume": (Unit("L", 1e-3), Unit("gal", GALLON)),
    "large volume": (Unit("hm³", 1e6), Unit("MG", 1e6 * GALLON)),
    "flow": (Unit("L/s", 1e-3), Unit("gpm", GALLON / 60)),
    "small flow": (Unit("L/h", 1e-3 / HOUR), Unit("gal/h", GALLON / HOUR)),
    "hourly flow": (Unit("m³/h", 1 / HOUR), Unit("gpm", GALLON / 60)),
    "large flow": (Unit("m³/s", 1.0), Unit("MGD", 1e6 * GALLON / DAY)),
}
SI_SYMBOLS = {si.symbol: kind for kind, (si, _us) in reversed(_UNITS.items())}

# The patterns of CLDR for the fields of `strftime` that depend on the language.
_DATE_FIELDS = {
    "%Y-%m-%d": "dd/MM/y",
    "%Y-%m": "MM/y",
    "%-d %B %Y": "d 'de' MMMM 'de' y",
    "%d %B %Y": "d 'de' MMMM 'de' y",
    "%B %Y": "MMMM 'de' y",
    "%a": "EEE",
    "%A": "EEEE",
    "%b": "MMM",
    "%B": "MMMM",
}


def number(value: float, spec: str = "") -> str:
    """As `format` writes it, with the reader's marks. With no `spec`, to three figures or more."""
    if not spec:
        value, spec = (value, ",.0f") if abs(value) >= 100 else (round(value, 6) + 0.0, ".3g")
    return with_marks(format(value, spec))


def with_marks(digits: str) -> str:
    """A number that is written in English, with the reader's marks for decimals and thousands."""
    return digits.translate(str.maketrans(".,", marks()))


def marks() -> str:
    """The mark for decimals, and then that for thousands."""
    return ".," if reader().language == "en" else _marks(reader().locale)


@cache
def _marks(locale: str) -> str:
    from babel.numbers import get_decimal_symbol, get_group_symbol

    return get_decimal_symbol(locale) + get_group_symbol(locale)


def unit(kind: Kind) -> Unit:
    return _UNITS[kind][reader().units == "us"]


def si_unit(kind: Kind) -> Unit:
    return _UNITS[kind][0]


def in_units(value: float, kind: Kind) -> float:
    return value / unit(kind).size


def bare(value: float, kind: Kind, spec: str = "") -> str:
    """A quantity without its unit, as under a heading that gives it."""
    return number(in_units(value, kind), spec)


def measure(value: float, kind: Kind, spec: str = "") -> str:
    """A quantity with its unit. A million gallons or more are written in MG."""
    if kind == "volume" and reader().units == "us" and abs(value) >= 1e6 * GALLON:
        kind, spec = "large volume", "+,.2f" if "+" in spec else ",.2f"
    return f"{bare(value, kind, spec)} {unit(kind).symbol}"


def money(amount: float, currency: str) -> str:
    return f"{number(round(amount, 2) + 0.0, ',.2f')} {currency}".strip()


def duration(seconds: float) -> str:
    """In hours and minutes, whose symbols are the same in each language."""
    hours, minutes = divmod(round(seconds / 60), HOUR // 60)
    parts = [f"{count} {symbol}" for count, symbol in ((hours, "h"), (minutes, "min")) if count]
    return " ".join(parts) or f"{seconds:.0f} s"


def dated(when: date, spec: str) -> str:
    """As `strftime` writes it, with the reader's names of days and months, and order of dates."""
    if reader().language == "en":
        return format(when, spec.replace("%-d", str(when.day)))
    from babel.dates import format_date

    def local(field: re.Match[str]) -> str:
        return format_date(when, _DATE_FIELDS[field[0]], reader().locale).removesuffix(".")

    return format(when, re.sub("|".join(_DATE_FIELDS), local, spec).replace("%-d", str(when.day)))


def local_time(moment: datetime, spec: str = "%a %H:%M") -> str:
    """On the reader's clock."""
    return dated(moment.astimezone(reader().zone), spec)


def name(asset: str) -> str:
    """What people call an asset. Keys and files use its id."""
    return reader().names.get(asset, asset)


def names(assets: Sequence[str]) -> str:
    return ", ".join(map(name, assets))


def listed(items: Sequence[str]) -> str:
    """Such as `a, b and c`."""
    if reader().language == "en":
        return " and ".join([", ".join(items[:-1]), items[-1]] if items[1:] else items)
    from babel.lists import format_list

    return format_list(list(items), locale=reader().locale)
