"""The flags that several commands share. Each dataclass is a group with a heading in the help."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

if TYPE_CHECKING:
    from dispatch.language import Reader
    from dispatch.site.schema import Site
    from dispatch.studies.pressures.village import VillageFile
    from dispatch.tables.options import TableOptions
    from dispatch.tables.prices import Prices
    from services.usecases.inputs import PriceSource


def flag(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    """A flag that takes a value. The help shows `metavar` for the value, and then `text`."""
    return Option(*names, metavar=metavar, help=text, **limits)


SiteFile = Annotated[Path, Argument(metavar="SITE", help="A site file, or an EPANET .inp file.")]
Out = Annotated[Path | None, flag("DIR", "Write JSON, CSV files and report.html here.")]
HistoryFile = Annotated[
    Path, Argument(metavar="HISTORY", help="A historian's export: CSV or .xlsx.")
]
Tags = Annotated[
    list[str] | None, flag("COLUMN=POINT", "What a column holds, as in LT1=tower.level.")
]
Since = Annotated[str | None, flag("TIME", "Leave out earlier rows.", "--from")]
Until = Annotated[str | None, flag("TIME", "Stop before this time.")]
Start = Annotated[
    str | None, flag("TIME", "When to begin, in the site's local time: 2026-03-14T06:00, or now.")
]
PriceFile = Annotated[
    Path | None, flag("FILE", "Energy prices, by clock hour or by date, for every pump.")
]
PriceColumn = Annotated[str | None, flag("NAME", "The column of prices, if there are several.")]
PriceUnit = Annotated[
    str | None, flag("UNIT", "Their unit, such as EUR/MWh, if the file has none.")
]


@dataclass(frozen=True)
class LimitFlags:
    """The fields of `usecases.inputs.LimitOverrides`, as flags."""

    HEADING = "Limits"

    max_starts: Annotated[
        int | None, flag("N", "The maximum starts of each pump in a day.", min=0)
    ] = None
    min_pressure: Annotated[
        list[str] | None,
        flag(
            "[NODE=]M",
            "A node's minimum pressure, in metres. May be repeated. With no node, "
            "the pressure that every customer keeps, in place of 14.",
        ),
    ] = None
    no_full_tanks: Annotated[
        bool, Option("--no-full-tanks", help="Keep every tank below its maximum level.")
    ] = False
    reserve: Annotated[
        float | None, flag("SHARE", "The share of each tank's range to keep in reserve, 0 to 1.")
    ] = None
    end: Annotated[
        Literal["start", "own"] | None,
        Option(
            help="With start, tanks end no lower than they start. With own, they may end as low "
            "as local control leaves them."
        ),
    ] = None
    max_pressure: Annotated[
        list[str] | None, flag("NODE=M", "A node's maximum pressure, in metres. May be repeated.")
    ] = None
    max_pressure_rise: Annotated[
        float | None,
        flag("M", "Metres above its highest under local control that a pressure may rise."),
    ] = None
    allow: Annotated[
        list[str] | None,
        flag(
            "NAME", "A link or source to use, although local control never does. May be repeated."
        ),
    ] = None


@dataclass(frozen=True)
class ReaderFlags:
    HEADING = "The HTML report"

    language: Annotated[
        Literal["en", "es", "pt"] | None,
        Option(help="Its language. By default, the site file's, or English."),
    ] = None
    units: Annotated[
        Literal["si", "us"] | None,
        Option(help="Its units. By default, the site file's, or those of the .inp file."),
    ] = None

    def of(self, site: "Site | VillageFile") -> "Reader":
        return site.reader(self.language, self.units)


# These are keyword-only, so that a subclass's own flags come before them in the help.
@dataclass(frozen=True, kw_only=True)
class TableFlags:
    HEADING = "If the table is ambiguous"

    decimal: Annotated[
        Literal[".", ","] | None, flag("MARK", "The table's decimal mark: . or ,")
    ] = None
    sheet: Annotated[str | None, flag("NAME", "The workbook's sheet.")] = None
    encoding: Annotated[str | None, flag("NAME", "The table's code page, such as cp1251.")] = None

    def options(self, prefix: str = "--") -> "TableOptions":
        from services.usecases.inputs import table_options

        names = (field.name for field in fields(DatedTableFlags))
        return table_options(prefix, **{name: getattr(self, name, None) for name in names})


@dataclass(frozen=True, kw_only=True)
class DatedTableFlags(TableFlags):
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2026 in a table.")
    ] = None
    timezone: Annotated[
        str | None, flag("ZONE", "The time zone of the table, if it states none.")
    ] = None
    stamps: Annotated[
        Literal["begin", "end"] | None,
        Option(help="Whether each time in the table begins or ends the interval of its row."),
    ] = None
    good_quality: Annotated[
        str | None, flag("CODES", "The codes that mark good values in the table, such as 0,133.")
    ] = None


@dataclass(frozen=True)
class PriceFlags(DatedTableFlags):
    HEADING = "Prices"

    prices: PriceFile = None
    price_column: PriceColumn = None
    price_unit: PriceUnit = None

    def source(self, prefix: str = "--") -> "PriceSource":
        from services.usecases.inputs import PriceSource

        return PriceSource(self.prices, self.price_column, self.price_unit, self.options(prefix))

    def read(self, file: Path, prefix: str = "--") -> "tuple[Site, Prices | None]":
        """Return the site in a file, in the currency of the prices, and the prices."""
        from dispatch.site.load import load_site

        site = load_site(file)
        return self.source(prefix).read(site)
