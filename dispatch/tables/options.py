"""The options with which a user says how to read an ambiguous table."""

from dataclasses import dataclass
from typing import Literal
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
    stamps: Literal["begin", "end"] | None = None  # --stamps: what a time does to its interval
    good_quality: str | None = None  # --good-quality: the codes of good values, between commas

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.flag('decimal')} takes . or , and not {self.decimal!r}")
        if self.stamps not in (None, "begin", "end"):
            raise InputError(f"{self.flag('stamps')} takes begin or end, and not {self.stamps!r}")

    def flag(self, name: str) -> str:
        return self.prefix + name

    @property
    def ask_zone(self) -> str:
        flag = self.flag("timezone")
        return f"name the zone of the file's clock with {flag}, such as Europe/Berlin or Etc/GMT-1"

    @property
    def ask_stamps(self) -> str:
        return f"say which with {self.flag('stamps')} begin or {self.flag('stamps')} end"


NO_OPTIONS = TableOptions()
