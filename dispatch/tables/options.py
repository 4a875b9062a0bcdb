"""The options with which a user says how to read an ambiguous table."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

from dispatch.errors import InputError


@dataclass(frozen=True)
class TableOptions:
    """Each is None unless the user gave the flag beside it."""

    day_first: bool | None = None  # --day-first, --month-first
    decimal: str | None = None  # --decimal
    timezone: ZoneInfo | None = None  # --timezone: that of the file, where it is not the site's
    sheet: str | None = None  # --sheet
    encoding: str | None = None  # --encoding: the code page of a file that is not in Unicode
    # How those flags begin, since a command that reads two tables has two sets of them.
    prefix: str = "--"

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.flag('decimal')} takes . or , and not {self.decimal!r}")

    def flag(self, name: str) -> str:
        return self.prefix + name


NO_OPTIONS = TableOptions()
