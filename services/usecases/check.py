"""Validates a site file, and summarises what it holds."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dispatch.clock import week_start
from dispatch.errors import InputError
from dispatch.evaluation.findings import unmet_demand, why_unsound
from dispatch.evaluation.limits import AT_LIMIT_M
from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch
from dispatch.simulation import simulate, with_baseline
from dispatch.site.load import checked_site, is_pressure_study, site_document
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.tables.options import NO_OPTIONS, TableOptions
from dispatch.units import DAY
from services.explain.stored_water import added_m3, held_m3

# Tanks that lose this share of their water in a day may only hide a lack of pumps.
DRAINING_SHARE = 0.1
_COUNTED = ("sources", "plants", "tanks", "zones", "pipes", "pumps", "valves", "tariffs", "tags")


@dataclass(frozen=True)
class ValidSite:
    headline: str
    lines: list[str]  # what the site holds, in words
    notes: list[str]
    summary: dict[str, Any]  # the same, for programs
    warnings: list[str] = field(default_factory=list)  # faults that a simulation of it shows


def check_site(file: Path, options: TableOptions = NO_OPTIONS) -> ValidSite:
    """Raises an InputError that lists every mistake. `options` are for a table of houses."""
    document = site_document(file)
    if is_pressure_study(document):
        return _check_village(file, options)
    if options != NO_OPTIONS:
        raise InputError("an option describes a table of houses, but this site has none", file)
    site, notes = checked_site(document)
    warnings = list(_simulated_faults(site))
    notes = [*notes, *_interlocks(site), *_advice(site)]
    counts = {section: len(getattr(site, section)) for section in _COUNTED}
    storage = sum(tank.capacity for tank in site.tanks.values())
    details = (
        f"Its tanks hold {storage:,.0f} m³. The planning horizon is "
        f"{site.planning.horizon / 3600:g} h, and the time zone is {site.timezone}."
    )
    summary = {"site": site.id, "network": site.network, "mistakes": [], "notes": notes + warnings}
    return ValidSite(
        f"{file} is a valid site: {site.title}",
        [_in_words(counts), details],
        notes,
        summary | counts | {"storage_m3": round(storage, 3), "warnings": warnings},
        warnings,
    )


def _simulated_faults(site: Site) -> Iterator[str]:
    """What goes wrong in a day of local control: an unsound simulation, or unmet demand."""
    if site.rations:  # it is meant to be short of water
        return
    state = State.initial(site, week_start(site, datetime.now(UTC)).astimezone(UTC))
    problem, baseline = with_baseline(Problem(site, state, Forecast(), DAY))
    unmet = unmet_demand(problem, baseline)
    if unmet and site.pumps and not any(power.any() for power in baseline.power.values()):
        yield "Local control starts no pump, so plans cannot be compared with it."
    else:
        if reason := why_unsound(problem, baseline):
            yield f"The simulation of local control is unsound: {reason}."
        if unmet:
            yield f"Under local control, the model cannot meet its demand: {'; '.join(unmet)}."
    is_draining = added_m3(site, baseline.levels) < -DRAINING_SHARE * held_m3(site, state.levels)
    if (unmet or is_draining) and site.network and site.pumps:
        all_on = Schedule({name: [Switch(0, 1)] for name in site.pumps})
        with suppress(InputError):  # EPANET cannot solve every combination of pumps
            week = simulate(replace(problem, seconds=7 * DAY), all_on)
            is_empty = any(
                week.levels[name][1:].min() <= tank.min_level + AT_LIMIT_M
                for name, tank in site.tanks.items()
            )
            if (unmet or is_empty) and not week.stalled and (lacks := unmet_demand(problem, week)):
                yield f"Even in a week with every pump on, demand is not met: {'; '.join(lacks)}."


def _interlocks(site: Site) -> list[str]:
    rules = {
        "together": "run together",
        "opposite": "are opposite",
        "exclusive": "never run together",
    }
    return [
        f"Plans keep an interlock: {' and '.join(each.links)} {rules[each.rule]}."
        for each in site.interlocks
        if each.rule in rules
    ]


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
