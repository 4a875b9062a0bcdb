"""Reading and checking the site file of a village, and its table of houses."""

from pathlib import Path

import numpy as np
from pydantic import ValidationError

from dispatch.errors import InputError
from dispatch.site import load
from dispatch.site.document import Document, read_document
from dispatch.site.mistakes import Mistake, suggestion
from dispatch.studies.pressures.goals import Weights
from dispatch.studies.pressures.village import House, Village, VillageFile, most_served
from dispatch.tables.headings import listed, plain
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.tables.reading import Reading, announce
from dispatch.tables.table import RawTable, read_table
from dispatch.units import UNITS, spelt_as

_MOST_INHABITANTS = 100_000
_DEFAULT_WEIGHTS = Path(__file__).with_name("default-weights.yaml")


def load_village(path: Path | str, options: TableOptions = NO_OPTIONS) -> Village:
    """Raises InputError, with every mistake of the site file."""
    document = load.site_document(Path(path))
    if not load.is_pressure_study(document):
        cause = "has no `houses`; a pressure study has its own site file (see docs/scarcity.md)"
        raise InputError(cause, document.path)
    site = _settings(document)
    table = read_table(houses_file(document), options)
    announce(Reading(table.path, {column.heading: column.unit for column in table.columns}))
    village = Village(site, houses_in(table, site.supply.manifolds), tuple(table.warnings))
    if mistakes := _conflicts(village):
        raise document.refusal(mistakes)
    return village


def weight_sets(site: VillageFile) -> dict[str, Weights]:
    """The site's own sets, or else the default ones."""
    written = site.weight_sets or read_document(_DEFAULT_WEIGHTS).data["weight_sets"]
    return {name: Weights(*map(float, numbers)) for name, numbers in written.items()}


def houses_file(document: Document) -> Path:
    return load.file_beside(document, "houses", ".csv", ".xlsx")


def _settings(document: Document) -> VillageFile:
    currency, conflicts = load.settle_currency(document.data)
    mistakes, name = document.mistakes + conflicts, load.stem_of(document.path)
    try:
        site = VillageFile.model_validate({"name": name} | document.data | currency)
    except ValidationError as failure:
        mistakes += load.schema_mistakes(failure.errors(include_url=False), VillageFile)
    if mistakes:
        raise document.refusal(mistakes)
    return site


def _conflicts(village: Village) -> list[Mistake]:
    """The mistakes that show only when the site file is compared with its houses."""
    manifolds, most = village.site.supply.manifolds, most_served(village.site)
    if manifolds > len(village.houses):
        cause = f"there are more manifolds than houses, which number {len(village.houses)}"
        return [Mistake(("supply", "manifolds"), cause)]
    largest = max(house.inhabitants for house in village.houses)
    least = max(-(-village.inhabitants // manifolds), largest)
    if least > most:
        cause = f"holds one supply for {most} people, but some manifold must serve {least} or more"
        return [Mistake(("tank",), cause)]
    return []


def houses_in(table: RawTable, manifolds: int) -> list[House]:
    """Raises InputError at the first value that is missing or cannot be true."""
    _refuse_lost_rows(table)
    names = _names(table)
    knows_today = any("manifold" in plain(heading).split() for heading in table.headings)
    rows = zip(
        names,
        _metres(table, "elevation", -500, 9000),
        _counts(table, "inhabitants", _MOST_INHABITANTS),
        _metres(table, "diameter", 0.001, 1),
        _metres(table, "length", 0, 50_000),
        _counts(table, "manifold", manifolds) if knows_today else [None] * len(names),
        strict=True,
    )
    return [House(*row) for row in rows]


def _refuse_lost_rows(table: RawTable) -> None:
    """The table reader would take a first or last house with no figures as a title or a note."""
    headings = " ".join(table.headings)
    if "inhabitants" in plain(" ".join(table.titles)) and "inhabitants" not in plain(headings):
        raise table.error("the row under the headings has no figures")
    for row in table.footnotes:
        if plain(row.filled[0]) not in ("total", "totals", "sum"):
            cause = f"{listed(row.filled[:1])} reads as a note or a summary, not as a house"
            advice = "give it its figures or another name, or take the row out"
            raise InputError(f"{cause}; {advice}", table.path, row.line)


def _names(table: RawTable) -> list[str]:
    rows: dict[str, int] = {}
    for row, name in enumerate(table.column("house").written):
        if not name:
            raise table.error("a house has no name or number", row)
        if rows.setdefault(str(name), row) != row:
            cause = f"house {name!r} is given twice, here and on line {table.lines[rows[name]]}"
            raise table.error(cause, row)
    return list(rows)


def _metres(table: RawTable, wanted: str, least: float, most: float) -> list[float]:
    column, units = table.column(wanted), UNITS["length"]
    if not column.unit:
        raise table.error(f"{column.heading!r} has no unit; add one, as in '{column.name} (m)'")
    if (unit := spelt_as(column.unit, units)) is None:
        cause = f"{column.heading!r} is in {column.unit!r}, which is not a unit of length"
        raise table.error(cause + suggestion(column.unit, units))
    values = table.numbers(column, required=True) * units[unit]
    for row in np.flatnonzero((values < least) | (values > most)).tolist():
        cause = f"{column.heading!r} should be from {least:g} m to {most:g} m"
        raise table.error(f"{cause}, not {column.cells[row]} {column.unit}", row)
    return [float(value) for value in values]


def _counts(table: RawTable, wanted: str, most: int) -> list[int]:
    column = table.column(wanted)
    values = table.numbers(column, required=True)
    for row, (cell, value) in enumerate(zip(column.cells, values, strict=True)):
        # The table reader reads `yes` as 1, but it is not a number of people.
        if cell.isalpha() or value % 1 or not 1 <= value <= most:
            cause = f"{column.heading!r} should be a whole number from 1 to {most}, not {cell}"
            raise table.error(cause, row)
    return [int(value) for value in values]
