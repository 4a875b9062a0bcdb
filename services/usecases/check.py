"""Validates a site file, and summarises what it holds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dispatch.errors import InputError
from dispatch.site.load import is_village, site_document, site_in
from dispatch.site.schema import Site
from dispatch.tables.options import NO_OPTIONS, TableOptions

_COUNTED = ("sources", "plants", "tanks", "zones", "pipes", "pumps", "valves", "tariffs", "tags")


@dataclass(frozen=True)
class ValidSite:
    headline: str
    lines: list[str]  # what the site holds, in words
    notes: list[str]
    summary: dict[str, Any]  # the same, for programs


def check_site(file: Path, options: TableOptions = NO_OPTIONS) -> ValidSite:
    """Raises an InputError that lists every mistake. `options` are for a table of houses."""
    document = site_document(file)
    if is_village(document):
        return _check_village(file, options)
    if options != NO_OPTIONS:
        raise InputError("an option describes a table of houses, but this site has none", file)
    site, notes = site_in(document)
    notes = [*notes, *_advice(site)]
    counts = {section: len(getattr(site, section)) for section in _COUNTED}
    storage = sum(tank.capacity for tank in site.tanks.values())
    details = (
        f"Its tanks hold {storage:,.0f} m³. The planning horizon is "
        f"{site.planning.horizon / 3600:g} h, and the time zone is {site.timezone}."
    )
    summary = {"site": site.id, "network": site.network, "mistakes": [], "notes": notes}
    return ValidSite(
        f"{file} is a valid site: {site.name or site.id}",
        [_in_words(counts), details],
        notes,
        summary | counts | {"storage_m3": round(storage, 3)},
    )


def _advice(site: Site) -> list[str]:
    advice = []
    if site.pumps and not site.tariffs:
        advice.append("There is no tariff, so without --prices plans are for least energy.")
    if site.pumps and not any(site.wear(name) != (None, 0, 0) for name in site.pumps):
        advice.append("No pump has a wear limit; `max_starts` under `planning` sets one for all.")
    return advice


def _check_village(file: Path, options: TableOptions) -> ValidSite:
    from dispatch.studies.pressures.load import load_village

    village = load_village(file, options)
    counts = {
        "houses": len(village.houses),
        "inhabitants": village.inhabitants,
        "manifolds": village.site.supply.manifolds,
    }
    return ValidSite(
        f"{file} is a valid site for `clearwell pressures`: {village.site.name}",
        [_in_words(counts)],
        list(village.warnings),
        {"site": village.site.name, "mistakes": [], "notes": village.warnings} | counts,
    )


def _in_words(counts: dict[str, int]) -> str:
    return ", ".join(f"{n} {kind[:-1] if n == 1 else kind}" for kind, n in counts.items() if n)
