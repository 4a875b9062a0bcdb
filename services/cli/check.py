"""`clearwell check`: what is wrong with a site, or what it holds."""

from pathlib import Path
from typing import TYPE_CHECKING

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.options import SiteFile
from services.cli.output import progress, say, say_notes
from services.cli.tables import TableFlags

if TYPE_CHECKING:
    from dispatch.site.schema import Site

_COUNTED = ("sources", "plants", "tanks", "zones", "pipes", "pumps", "valves", "tariffs", "tags")


def check(file: SiteFile, reading: TableFlags) -> Result:
    """List every mistake in a site, or sum it up if it has none."""
    from dispatch.site.load import is_village, site_document, site_in

    with progress(f"Checking {file.name}"):
        document = site_document(file)
        if is_village(document):
            return _village(file, reading)
        if reading != TableFlags():
            raise InputError("an option describes a table of houses, but this site has none", file)
        return _site(file, *site_in(document))


def _site(file: Path, site: "Site", notes: list[str]) -> Result:
    counts = {section: len(getattr(site, section)) for section in _COUNTED}
    storage = sum(tank.capacity for tank in site.tanks.values())
    notes = [*notes, *_advice(site)]

    def show() -> None:
        say(f"{file} is a valid site: {site.name or site.id}", "bold green")
        say(_in_words(counts))
        say(
            f"Its tanks hold {storage:,.0f} m³. Plans look {site.planning.horizon / 3600:g} h "
            f"ahead, on the clock of {site.timezone}."
        )
        say_notes(notes)

    summary = {"site": site.id, "network": site.network, "mistakes": [], "notes": notes}
    return Result(summary | counts | {"storage_m3": round(storage, 3)}, show)


def _village(file: Path, reading: TableFlags) -> Result:
    from dispatch.studies.pressures.load import load_village

    village = load_village(file, reading.for_table())
    name, manifolds = village.site.name, village.site.supply.manifolds
    counts = {
        "houses": len(village.houses),
        "inhabitants": village.inhabitants,
        "manifolds": manifolds,
    }

    def show() -> None:
        say(f"{file} is a valid site for `clearwell pressures`: {name}", "bold green")
        say(_in_words(counts))
        say_notes(village.warnings)

    return Result({"site": name, "mistakes": [], "notes": village.warnings} | counts, show)


def _in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{n} {kind[:-1] if n == 1 else kind}" for kind, n in counts.items() if n)


def _advice(site: "Site") -> list[str]:
    advice = []
    if site.pumps and not site.tariffs:
        advice.append("There is no tariff, so without --prices plans are for least energy.")
    if site.pumps and not any(site.wear(name) != (None, 0, 0) for name in site.pumps):
        advice.append("No pump has a wear limit; `max_starts` under `planning` sets one for all.")
    return advice
