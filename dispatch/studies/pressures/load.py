"""From a site file and its table of houses to a village that has passed every check."""

from pathlib import Path

from pydantic import ValidationError

from dispatch.errors import InputError
from dispatch.inputs.options import NO_OPTIONS, TableOptions
from dispatch.inputs.table import read_table
from dispatch.site.currency import settle_currency
from dispatch.site.document import Document, read_document
from dispatch.site.load import is_village, refuse_later_version
from dispatch.site.mistakes import Mistake, SiteError, suggestion
from dispatch.site.validation import in_users_terms
from dispatch.studies.pressures.equations import most_served
from dispatch.studies.pressures.houses import houses_in
from dispatch.studies.pressures.village import Village, VillageFile


def load_village(path: Path | str, options: TableOptions = NO_OPTIONS) -> Village:
    """Raises InputError, with every mistake of the site file."""
    path = Path(path)
    document = Document() if path.suffix.lower() == ".inp" else read_document(path)
    refuse_later_version(document, path)
    if not is_village(document):
        cause = "has no `houses`; a pressure study has its own site file (see docs/pressures.md)"
        raise InputError(cause, path)
    site = _settings(document, path)
    table = houses_file(site, path)
    if "\0" in site.houses or not table.is_file():
        beside = [each.name for each in path.parent.iterdir() if each.suffix in (".csv", ".xlsx")]
        cause = f"there is no file {table}{suggestion(table.name, beside)}"
        raise _refusal([Mistake(("houses",), cause)], document, path)
    village = Village(site, houses_in(read_table(table, options), site.supply.manifolds))
    if mistakes := _misfits(village):
        raise _refusal(mistakes, document, path)
    return village


def houses_file(site: VillageFile, path: Path) -> Path:
    return path.parent / site.houses.replace("\\", "/")


def _settings(document: Document, path: Path) -> VillageFile:
    currency, conflicts = settle_currency(document.data)
    mistakes = document.mistakes + conflicts
    try:
        site = VillageFile.model_validate({"name": path.stem} | document.data | currency)
    except ValidationError as failure:
        mistakes += in_users_terms(failure.errors(include_url=False), VillageFile)
    if mistakes:
        raise _refusal(mistakes, document, path)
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


def _refusal(mistakes: list[Mistake], document: Document, path: Path) -> SiteError:
    errors = [InputError(str(m), path, m.line or document.line(m.place)) for m in mistakes]
    return SiteError(sorted(errors, key=lambda error: error.line or 0))
