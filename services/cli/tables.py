"""The options that settle a table, the same for every command that reads one."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from dispatch.errors import InputError

if TYPE_CHECKING:
    from dispatch.inputs.options import TableOptions


@dataclass(frozen=True)
class TableFlags:
    HEADING = "If the table is ambiguous"

    decimal: Annotated[
        Literal[".", ","] | None, Option(metavar="MARK", help="The table's decimal mark: . or ,")
    ] = None
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The table's code page, such as cp1251.")
    ] = None

    def for_table(self, prefix: str = "--") -> "TableOptions":
        from dispatch.inputs.options import TableOptions
        from dispatch.site.schema import time_zone

        known = {field.name for field in fields(TableOptions)}
        given: dict[str, Any] = {k: v for k, v in vars(self).items() if k in known and v != ""}
        if given.get("timezone"):
            try:
                given["timezone"] = time_zone(given["timezone"])
            except ValueError as error:
                raise InputError(f"{prefix}timezone: {error}") from None
        return TableOptions(**given, prefix=prefix)


@dataclass(frozen=True)
class DatedTableFlags(TableFlags):
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2026 in a table.")
    ] = None
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of the table's times, if it states none.")
    ] = None
