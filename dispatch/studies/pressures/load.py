"""From a site file and its table of houses to a village that has passed every check."""

from pathlib import Path

from pydantic import ValidationError

from dispatch.errors import InputError
from dispatch.inputs.options import NO_OPTIONS, TableOptions
from dispatch.inputs.table import read_table
from dispatch.site.currency import settle_currency
from dispatch.site.document import Document
from dispatch.site.load import file_beside, is_village, site_document, stem_of
from dispatch.site.mistakes import Mistake
from dispatch.site.validation import in_users_terms
from dispatch.studies.pressures.equations import most_served
from dispatch.studies.pressures.houses import houses_in
from dispatch.studies.pressures.village import Village, VillageFile


def load_village(path: Path | str, options: TableOptions = NO_OPTIONS) -> Village:
    """Raises InputError, with every mistake of the site file."""
    document = site_document(Path(path))
    if not is_village(document):
        cause = "has no `houses`; a pressure study has its own site file (see docs/pressures.md)"
        raise InputError(cause, document.path)
    site = _settings(document)
    table = read_table(houses_file(document), options)
    village = Village(site, houses_in(table, site.supply.manifolds), tuple(table.warnings))
    if mistakes := _misfits(village):
        raise document.refusal(mistakes)
    return village


def houses_file(document: Document) -> Path:
    return file_beside(document, "houses", ".csv", ".xlsx")


def _settings(document: Document) -> VillageFile:
    currency, conflicts = settle_currency(document.data)
    mistakes, name = document.mistakes + conflicts, stem_of(document.path)
    try:
        site = VillageFile.model_validate({"name": name} | document.data | currency)
    except ValidationError as failure:
        mistakes += in_users_terms(failure.errors(include_url=False), VillageFile)
    if mistakes:
        raise document.refusal(mistakes)
    return site


def _misfits(village: Village) -> list[Mistake]:
    """What is wrong only when the site file is held against its houses."""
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
