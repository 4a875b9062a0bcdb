"""An .inp file as site data, and the site file's keys laid over that data."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dispatch.errors import InputError
from dispatch.inp.controls import (
    always_closed,
    ruled_together,
    settings_given,
    switched_links,
    switched_together,
)
from dispatch.inp.solver_options import BALANCED, has_loose_accuracy
from dispatch.inp.text import NAME_ENCODING, error_at, rows
from dispatch.inp.toolkit import EN, Project
from dispatch.inp.upgrade import KW_PER_HP
from dispatch.language import N_, english
from dispatch.site.mistakes import KeyPath, Mistake, unknown
from dispatch.site.operation import Interlock
from dispatch.site.schema import Site
from dispatch.units import DAY, HOUR

Data = dict[str, Any]

MAX_YEARS, MAX_TRIALS = 50, 100_000
# Each time option, and how its line begins.
_TIMES = {
    EN.EN_DURATION: "DURA",
    EN.EN_STARTTIME: "STAR",
    EN.EN_PATTERNSTART: "PATT STAR",
    EN.EN_REPORTSTART: "REPO STAR",
    EN.EN_PATTERNSTEP: "PATT TIME",
    EN.EN_REPORTSTEP: "REPO TIME",
    EN.EN_HYDSTEP: "HYDR",
    EN.EN_RULESTEP: "RULE",
    EN.EN_QUALSTEP: "QUAL",
}


@dataclass(frozen=True)
class NetworkFile:
    """What an .inp file says. `data` has the form of a site file, and `links` gives their ends."""

    data: Data
    nodes: list[str]
    links: dict[str, tuple[str, str]]
    notes: list[str]
    interlocks: list[tuple[str, str, bool]]  # links that it switches together, and the same way
    ruled_together: list[set[str]]  # the links that each of its rules acts on
    closed: set[str]  # the links that it never opens
    check_valves: set[str]
    customers: list[str]


def read_network(path: Path) -> NetworkFile:
    with Project(path) as project:
        _check_settings(project)
        switched = switched_links(project)
        clock = project.gettimeparam(EN.EN_STARTTIME)
        data: Data = {
            "start_clock": f"{clock // HOUR % 24:02}:{clock % HOUR // 60:02}",
            "units": "si" if project.metres == 1 else "us",
            "sources": {name: {} for name in project.nodes_of(EN.EN_RESERVOIR)},
            "tanks": {n: _tank(project, i) for n, i in project.nodes_of(EN.EN_TANK).items()},
            "pumps": _pumps(project),
            "valves": {n: _ends(project, n) for n, i in project.links.items() if i in switched},
        }
        data |= _tariffs(project, data["pumps"])
        notes, pairs = list(_notes(project)), list(switched_together(project))
        known = [{one, other} for one, other, _ in pairs]
        pairs += [pair for pair in _in_line(project) if set(pair[:2]) not in known]
        ruled = [set(map(project.getlinkid, links)) for links in ruled_together(project)]
        checks = {n for n, i in project.links.items() if project.getlinktype(i) == EN.EN_CVPIPE}
        layout = always_closed(project), checks, project.customers
        return NetworkFile(data, list(project.nodes), project.ends, notes, pairs, ruled, *layout)


def with_interlocks(site: Site, inp: NetworkFile) -> Site:
    """Add the .inp file's interlocks, except between links for which the site file states one.

    A rota replaces the controls of its valves, and so those give no interlock.
    """
    controlled = set(site.switched) - set(site.rota_valves if site.rota else ())
    found = [
        Interlock(links=[one, other], rule="together" if is_same else "opposite")
        for one, other, is_same in inp.interlocks
        if {one, other} <= controlled
        and not any({one, other} <= set(each.links) for each in site.interlocks)
    ]
    return site.model_copy(update={"interlocks": [*site.interlocks, *found]})


def _in_line(project: Project) -> Iterator[tuple[str, str, bool]]:
    """The pairs of pumps that carry the same water, so that neither can run without the other."""
    ends, links_at = project.ends, defaultdict(list)
    for name, both in ends.items():
        for node in both:
            links_at[node].append(name)

    def passes_all(node: str) -> bool:
        index = project.nodes[node]
        if len(links_at[node]) != 2 or project.getnodetype(index) != EN.EN_JUNCTION:
            return False
        demands = range(1, project.getnumdemands(index) + 1)
        is_drawing = any(project.getbasedemand(index, each) for each in demands)
        return not (is_drawing or project.getnodevalue(index, EN.EN_EMITTER))

    for pump in (name for name, link in project.links.items() if project.is_pump(link)):
        link, node = pump, ends[pump][1]
        while passes_all(node):
            link = links_at[node][links_at[node][0] == link]
            if project.is_pump(project.links[link]):
                if link != pump and ends[link][0] == node:
                    yield pump, link, True
                break
            node = ends[link][ends[link][0] == node]


def _check_settings(project: Project) -> None:
    """EPANET accepts any value for these, and then overflows or does not end."""
    for key, keywords in _TIMES.items():
        if not 0 <= project.gettimeparam(key) <= MAX_YEARS * 366 * DAY:
            cause = f"a time under [TIMES] is negative or over {MAX_YEARS} years"
            raise _setting_error(project, "[TIME", keywords, cause)
    if not 0 < project.getoption(EN.EN_TRIALS) <= MAX_TRIALS:
        cause = f"Trials under [OPTIONS] is from 1 to {MAX_TRIALS:,}"
        raise _setting_error(project, "[OPTI", "TRIA", cause)


def _setting_error(project: Project, section: str, keywords: str, cause: str) -> InputError:
    """At the last line that begins with the keywords, since that is the one that counts."""
    text = project.text.content
    for number, words in reversed(list(rows(text, section))):
        if " ".join(word[:4] for word in words).upper().startswith(keywords):
            return error_at(cause, text, project.path, number)
    return InputError(cause, project.path)


def _notes(project: Project) -> Iterator[str]:
    """What plans do not take from the file, and what had to be assumed."""
    if charge := project.getoption(EN.EN_DEMANDCHARGE):
        yield (
            english(
                "The .inp file's demand charge of {charge:g} a kW is not counted; a tariff in a "
                "site file can state one.",
                charge=charge,
            )
        )
    pumps = (words for _, words in rows(project.text.content, "[PUMP") if project.metres == 1)
    if powered := [w[0] for w in pumps if any(k.upper().startswith("POWE") for k in w[3::2])]:
        yield (
            english(
                "EPANET 2.3 runs pump {assets} at {factor:.2f} times its POWER in kW, and so do "
                "plans. If the model was made with EPANET 2.2, multiply each POWER by {text}.",
                assets=", ".join(powered[:5]),
                factor=1 / KW_PER_HP,
                text=KW_PER_HP,
            )
        )
    if has_loose_accuracy(project):
        yield (
            english(
                "The .inp file's Accuracy lets EPANET stop before its flows balance. If a plan "
                "is unbalanced, set it to {text} or less.",
                text=f"{BALANCED:g}",
            )
        )
    ids = (*project.nodes, *project.links) if project.text.sample else ()
    if accented := next((name for name in ids if not name.isascii()), ""):
        yield f"The .inp file {project.text._replace(sample=accented).assumption(NAME_ENCODING)}."
    options = {words[0][:4].upper(): words[1:2] for _, words in rows(project.text.content, "[OPTI")}
    if not options.get("UNIT"):
        yield N_("The .inp file states no Units under [OPTIONS], so it is read in GPM and feet.")
    # EPANET's own editor writes `Pattern 1` whether there is one or not.
    for name in options.get("PATT", []):
        if name not in ("1", "") and not project.getoption(EN.EN_DEMANDPATTERN):
            yield english(
                "The default pattern {text} is not defined, so demands with none stay constant.",
                text=name,
            )


def _tank(project: Project, node: int) -> Data:
    def length(key: int) -> str:
        return f"{max(project.getnodevalue(node, key), 0.0) * project.metres:.9f} m"

    tank: Data = {
        "min_level": length(EN.EN_MINLEVEL),
        "max_level": length(EN.EN_MAXLEVEL),
        "level": length(EN.EN_TANKLEVEL),
    }
    if curve := project.getnodevalue(node, EN.EN_VOLCURVE):
        scale, points = project.metres, project.curve(curve)
        pairs = [[f"{x * scale} m", f"{y * scale**3} m3"] for x, y in points]
        return tank | {"volume_curve": pairs}
    return tank | {"diameter": length(EN.EN_TANKDIAM)}


def _ends(project: Project, link: str) -> Data:
    return dict(zip(("from", "to"), project.ends[link], strict=True))


def _pumps(project: Project) -> Data:
    """Each pump may run at the speeds that local control gives it."""
    given, pumps = settings_given(project), {}
    for name, link in project.links.items():
        if project.is_pump(link):
            speeds = {setting.speed or 1.0 for setting in given.get(link, ()) if setting.running}
            speeds = speeds or {project.getlinkvalue(link, EN.EN_INITSETTING) or 1.0}
            pumps[name] = _ends(project, name)
            if speeds != {1.0}:
                pumps[name]["speeds"] = [str(speed) for speed in sorted(speeds)]
    return pumps


def _tariffs(project: Project, pumps: Data) -> Data:
    """A tariff for each pair of a price and a pattern. With no price at all, none."""
    price, pattern = map(project.getoption, (EN.EN_GLOBALPRICE, EN.EN_GLOBALPATTERN))
    terms = {}
    for name in pumps:
        own = partial(project.getlinkvalue, project.links[name])
        terms[name] = own(EN.EN_PUMP_ECOST) or price, own(EN.EN_PUMP_EPAT) or pattern
    if not any(price for price, _ in terms.values()):
        return {}
    tariffs: Data = {}
    patterns: Data = {}
    for name, (price, pattern) in terms.items():
        tariff, title = {"price": f"{price} /kWh"}, "flat"
        if pattern:
            title = tariff["pattern"] = project.getpatternid(int(pattern))
            patterns[title] = {
                "values": project.pattern(pattern),
                "step": f"{project.gettimeparam(EN.EN_PATTERNSTEP)} s",
                "shift": f"{project.gettimeparam(EN.EN_PATTERNSTART)} s",
            }
        if tariffs.setdefault(title, tariff) != tariff:
            title = f"{title} at {price:g}"
            tariffs[title] = tariff
        pumps[name]["tariff"] = title
    return {"tariffs": tariffs, "patterns": patterns}


_ASSETS = {"sources": "reservoir", "tanks": "tank", "pumps": "pump", "valves": "pipe or valve"}
_INP_KEYS = {
    "tanks": {"min_level", "max_level", "area", "diameter", "volume", "volume_curve"},
    "pumps": {"from", "to", "count", "flow", "head", "power", "efficiency", "modes", "rule"},
    "valves": {"from", "to", "min_flow", "max_flow"},
}
_INP_SECTIONS = ("junctions", "pipes", "start_clock")


def lay_over(own: dict[str, Any], inp: NetworkFile) -> tuple[dict[str, Any], list[Mistake]]:
    """The site file's data merged with the .inp file's, without the keys that are mistakes."""
    merged, mistakes = dict(inp.data), []
    for key, value in own.items():
        if value in ("", None) and key in (*_ASSETS, "patterns", "tariffs"):
            continue
        if key == "zones":
            mistakes.append(Mistake((key,), "comes from the network file; use `supply_zones`"))
        elif key in _INP_SECTIONS:
            mistakes.append(_set_by_inp((key,)))
        elif key in _ASSETS and isinstance(value, dict):
            merged[key] = dict(inp.data.get(key, {}))
            mistakes += _lay_assets(key, value, merged[key], inp)
        elif key == "patterns" and isinstance(value, dict):
            imported = inp.data.get(key, {})
            cause = "the network file has a pattern of this name; choose another"
            mistakes += [Mistake((key, name), cause) for name in value if name in imported]
            merged[key] = value | imported
        else:
            merged[key] = value
    if own.get("tariffs") not in ("", None) and isinstance(merged.get("pumps"), dict):
        stated = own.get("pumps") or {}
        merged["pumps"] = {n: _on_own_tariff(p, stated.get(n)) for n, p in merged["pumps"].items()}
    if isinstance(merged["valves"], dict):
        turned = [n for n in _rota_links(own) if n in inp.links and n not in inp.data["pumps"]]
        ends = {n: dict(zip(("from", "to"), inp.links[n], strict=True)) for n in turned}
        merged["valves"] = merged["valves"] | ends | merged["valves"]
    return merged, mistakes


def _rota_links(own: dict[str, Any]) -> Iterator[str]:
    """What the supply zones and the rota name. The data has not been validated yet."""
    zones = own.get("supply_zones")
    for section in (*(zones.values() if isinstance(zones, dict) else ()), own.get("rota")):
        if isinstance(section, dict) and isinstance(names := section.get("valves"), list):
            yield from (name for name in names if isinstance(name, str))


def _lay_assets(
    section: str, own: dict[str, Any], assets: dict[str, Any], inp: NetworkFile
) -> Iterator[Mistake]:
    known: Mapping[str, Any] = dict(assets)
    if section == "valves":
        pumps = inp.data.get("pumps", {})
        links = {n: ends for n, ends in inp.links.items() if n not in pumps}
        known = {n: {"from": start, "to": end} for n, (start, end) in links.items()} | assets
    fixed = _INP_KEYS.get(section, set())
    for name, keys in own.items():
        if name not in known:
            for mistake in unknown((section, name), name, _ASSETS[section], known):
                yield mistake._replace(cause=mistake.cause.replace("there is", "the network has"))
        elif isinstance(keys := keys or {}, dict):
            yield from (_set_by_inp((section, name, key)) for key in keys if key in fixed)
            assets[name] = (known[name] or {}) | {k: v for k, v in keys.items() if k not in fixed}
        else:
            assets[name] = keys


def _on_own_tariff(pump: Any, own: Any) -> Any:
    """The site file's tariffs replace those of the .inp file."""
    return pump | {"tariff": (own or {}).get("tariff")} if isinstance(pump, dict) else pump


def _set_by_inp(place: KeyPath) -> Mistake:
    return Mistake(place, "comes from the network file; change it there")
