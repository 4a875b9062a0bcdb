"""The true system behind a site, for the simulated plant: that of another file, or a made-up one.

Only what is physical differs. Prices, limits and tags stay those of the site.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

from dispatch.errors import InputError
from dispatch.inp.text import line_of, rows, sections
from dispatch.inp.toolkit import EN, Project
from dispatch.simulation.epanet.corrections import ROUGHNESS_POWER
from dispatch.simulation.uncertainty import Draw, error_draw, random_calibration
from dispatch.site.calibrated import calibrated, zone_pattern
from dispatch.site.load import load_site
from dispatch.site.quantities import Section
from dispatch.site.schema import ASSET_SECTIONS, Site
from dispatch.units import DAY, HOUR
from telemetry.site_model.zones import network_of

Asset = TypeVar("Asset", bound=Section)

# The made-up ranges of errors at a model error of 1, as shares of the stated values.
EACH_PIPE = EACH_PATTERN_STEP = (-0.1, 0.1)
MAX_MODEL_ERROR = 3  # the most worn pump then has 40 % of its flow left

_TANK_SHAPE = ("min_level", "max_level", "area", "diameter", "volume", "volume_curve")
# What a mass-balance model says of the assets themselves.
_PHYSICAL = {
    "sources": ("max_flow",),
    "plants": ("capacity",),
    "zones": ("demand", "pattern", "storage"),
    "pipes": ("capacity", "two_way"),
    "pumps": ("flow", "head", "power", "efficiency", "modes", "rule"),
    "valves": ("min_flow", "max_flow"),
}
_MAX_MISMATCHES_SHOWN = 5


# --- From a file ---


def with_plant_file(site: Site, file: Path) -> Site:
    """The site with the tanks, pumps, pipes, demands and local control of another file."""
    plant = load_site(file)
    if bool(plant.network) != bool(site.network):
        wanted = "an .inp file" if site.network else "a site file with no `network`"
        raise InputError(f"--plant must be of the same kind as the site: {wanted}", file)
    if found := list(_mismatches(site, plant)):
        shown, more = found[:_MAX_MISMATCHES_SHOWN], len(found) - _MAX_MISMATCHES_SHOWN
        listed = "; ".join([*shown, f"and {more} more"] if more > 0 else shown)
        raise InputError(f"--plant must have the same assets as the site, but {listed}", file)
    changes: dict[str, Any] = {"network": plant.network, "tanks": {}}
    changes["local_control"] = plant.local_control or site.local_control
    for name, tank in site.tanks.items():
        true = plant.tanks[name]
        level = min(max(tank.level, true.min_level), true.max_level)
        changes["tanks"][name] = _with_keys_of(true, _TANK_SHAPE, tank, level=level)
    if site.network:
        return site.model_copy(update=changes)
    for section, keys in _PHYSICAL.items():
        stated, true_assets = getattr(site, section), getattr(plant, section)
        changes[section] = {n: _with_keys_of(true_assets[n], keys, stated[n]) for n in stated}
    # A tariff may use a pattern of the same name as a zone's.
    patterns = dict(site.patterns)
    for name, zone in plant.zones.items():
        if zone.pattern:
            patterns[title := f"{name} in the plant"] = plant.patterns[zone.pattern]
            changes["zones"][name] = changes["zones"][name].model_copy(update={"pattern": title})
    return site.model_copy(update=changes | {"patterns": patterns})


def _with_keys_of(true: Asset, keys: Collection[str], stated: Asset, **more: object) -> Asset:
    # Not `model_copy`, which would also copy a tank's cached shape.
    kept = {key: getattr(stated, key) for key in stated.model_fields_set}
    return type(stated).model_construct(**kept | {key: getattr(true, key) for key in keys} | more)


def _mismatches(site: Site, plant: Site) -> Iterator[str]:
    for section in ("sources", "tanks", "pumps") if site.network else ASSET_SECTIONS:
        ours, theirs, kind = getattr(site, section), getattr(plant, section), section[:-1]
        yield from (f"it has no {kind} {name!r}" for name in ours if name not in theirs)
        yield from (f"the site has no {kind} {name!r}" for name in theirs if name not in ours)
    if site.network:
        yield from _network_mismatches(site, plant)
        return
    for name, link in site.links.items():
        if (true := plant.links.get(name)) and (true.start, true.end) != (link.start, link.end):
            yield f"its {name!r} runs from {true.start!r} to {true.end!r}"
    for name, pump in site.pumps.items():
        if name in plant.pumps and (count := plant.pumps[name].count) != pump.count:
            yield f"its station {name!r} has {count} pump(s), not {pump.count}"


def _network_mismatches(site: Site, plant: Site) -> Iterator[str]:
    """Its other pipes and junctions may differ, unless the site file names them."""
    stated, true = network_of(site), network_of(plant)
    named = [*site.valves, *(each.asset for each in site.outages)]
    named += [name for limit in site.limits.values() for name in limit.flows]
    named += [each.at for each in site.plants.values() if each.at]
    for name in dict.fromkeys(named):
        if name in stated.links and name not in true.links and name not in site.pumps:
            yield f"it has no link {name!r}"
    for name in site.planning.min_pressure | site.planning.max_pressure:
        if name not in true.nodes:
            yield f"it has no junction {name!r}"
    for name in (each for each in plant.valves if each not in site.valves):
        yield f"it switches link {name!r}, which the site does not"
    if plant.start_clock != site.start_clock:
        yield f"its patterns begin at {true.data['start_clock']}, not {stated.data['start_clock']}"


# --- From a seed ---


def check_model_error(size: float) -> None:
    if not 0 <= size <= MAX_MODEL_ERROR:
        raise InputError(f"--model-error must be from 0 to {MAX_MODEL_ERROR}")


def with_model_error(site: Site, size: float, seed: int, folder: Path) -> Site:
    """The site with worn pumps, aged pipes, other tanks, shifted demands and biased sensors.

    A calibration can describe most of that, but no real system is so simple. So each pipe of an
    .inp network has an error of its own too, in a copy that is written to `folder`. In a
    mass-balance model, each step of a zone's pattern has one.
    """
    check_model_error(size)
    if not size:
        return site

    draw = error_draw(size, seed)
    if site.network:
        with Project(site.network) as project:
            copy = folder / site.network.name
            copy.write_text(_with_uneven_pipes(project, draw), encoding="utf-8-sig")
        site = site.model_copy(update={"network": copy})
    else:
        site = _with_uneven_patterns(site, draw)
    return calibrated(site, random_calibration(site, size, seed))


def _with_uneven_pipes(project: Project, draw: Draw) -> str:
    """The file's text, with another roughness on each pipe's line."""
    power = ROUGHNESS_POWER[int(project.getoption(EN.EN_HEADLOSSFORM))]
    lines = [line for section in sections(project.text.content) for line in section.lines]
    for number, words in rows(project.text.content, "[PIPE"):
        stated = project.getlinkvalue(project.links[words[0]], EN.EN_ROUGHNESS)
        words[5] = f"{stated * (1 + draw(f'pipe {words[0]}', EACH_PIPE)) ** power:.6g}"
        lines[number - 1] = line_of(words)
    return "\n".join([*lines, "[END]", ""])


def _with_uneven_patterns(site: Site, draw: Draw) -> Site:
    """Each zone gets a pattern of its own, which covers at least a day."""
    zones, patterns = {}, dict(site.patterns)
    for name, zone in site.zones.items():
        pattern, title = zone_pattern(site, name), f"{name} with errors"
        usual = pattern.values if zone.pattern else [1.0] * (DAY // HOUR)
        values = [
            x * (1 + draw(f"step {n} {name}", EACH_PATTERN_STEP)) for n, x in enumerate(usual)
        ]
        patterns[title] = pattern.model_copy(update={"values": values})
        zones[name] = zone.model_copy(update={"pattern": title})
    return site.model_copy(update={"zones": zones, "patterns": patterns})
