"""What an .inp file says about a site, in the form of a site file."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dispatch.errors import InputError
from dispatch.inp.controls import settings_given, switched_links
from dispatch.inp.solver_options import (
    LOOSEST_ACCURACY,
    USUAL_TRIALS,
    has_few_trials,
    has_loose_accuracy,
)
from dispatch.inp.text import NAME_ENCODING, rows
from dispatch.inp.toolkit import EN, Project
from dispatch.inputs.units import DAY, HOUR

Data = dict[str, Any]

MAX_YEARS, MAX_TRIALS = 50, 100_000
_TIMES = [EN.EN_DURATION, EN.EN_STARTTIME, EN.EN_PATTERNSTART, EN.EN_REPORTSTART]
_TIMES += [EN.EN_HYDSTEP, EN.EN_PATTERNSTEP, EN.EN_REPORTSTEP, EN.EN_RULESTEP, EN.EN_QUALSTEP]


@dataclass(frozen=True)
class Outline:
    data: Data
    nodes: list[str]
    links: dict[str, tuple[str, str]]
    notes: list[str]


def outline(path: Path) -> Outline:
    with Project(path) as project:
        _check_settings(project)
        switched = switched_links(project)
        clock = project.gettimeparam(EN.EN_STARTTIME)
        data: Data = {
            "start_clock": f"{clock // HOUR % 24:02}:{clock % HOUR // 60:02}",
            "sources": {name: {} for name in project.nodes_of(EN.EN_RESERVOIR)},
            "tanks": {n: _tank(project, i) for n, i in project.nodes_of(EN.EN_TANK).items()},
            "pumps": _pumps(project),
            "valves": {n: _ends(project, n) for n, i in project.links.items() if i in switched},
        }
        data |= _tariffs(project, data["pumps"])
        return Outline(data, list(project.nodes), project.ends, list(_remarks(project)))


def _check_settings(project: Project) -> None:
    """EPANET takes these as they come, and then overflows or does not end."""
    if not all(0 <= project.gettimeparam(key) <= MAX_YEARS * 366 * DAY for key in _TIMES):
        raise InputError(
            f"a time under [TIMES] is negative or over {MAX_YEARS} years", project.path
        )
    if not 0 < project.getoption(EN.EN_TRIALS) <= MAX_TRIALS:
        raise InputError(f"Trials under [OPTIONS] is from 1 to {MAX_TRIALS:,}", project.path)


def _remarks(project: Project) -> Iterator[str]:
    """What a plan does not take from the file, and what had to be assumed."""
    if charge := project.getoption(EN.EN_DEMANDCHARGE):
        yield (
            f"The .inp file's demand charge of {charge:g} a kW is not counted; "
            "a tariff in a site file can state one."
        )
    if has_loose_accuracy(project):
        yield (
            "The .inp file's Accuracy lets EPANET stop before its flows balance, "
            f"so plans and plan.inp use {LOOSEST_ACCURACY:g}."
        )
    if has_few_trials(project):
        yield f"The .inp file has under {USUAL_TRIALS} Trials; if a plan is unbalanced, raise them."
    ids = (*project.nodes, *project.links) if project.text.sample else ()
    if accented := next((name for name in ids if not name.isascii()), ""):
        yield f"The .inp file {project.text._replace(sample=accented).assumption(NAME_ENCODING)}."
    options = {words[0][:4].upper(): words[1:2] for _, words in rows(project.text.content, "[OPTI")}
    if not options.get("UNIT"):
        yield "The .inp file states no Units under [OPTIONS], so it is read in GPM and feet."
    # EPANET's own editor writes `Pattern 1` whether there is one or not.
    for name in options.get("PATT", []):
        if name != "1" and not project.getoption(EN.EN_DEMANDPATTERN):
            yield f"The default pattern {name} is not defined, so demands with none stay constant."


def _tank(project: Project, node: int) -> Data:
    def length(key: int) -> str:
        return f"{max(project.getnodevalue(node, key), 0.0) * project.metres:.9f} m"

    if project.getnodevalue(node, EN.EN_MAXLEVEL) < 1e-6:
        cause = "has a highest level of 0; give it a height, or make it a reservoir"
        raise InputError(f"tank {project.getnodeid(node)} {cause}", project.path)
    tank: Data = {
        "min_level": length(EN.EN_MINLEVEL),
        "max_level": length(EN.EN_MAXLEVEL),
        "level": length(EN.EN_TANKLEVEL),
    }
    if curve := project.getnodevalue(node, EN.EN_VOLCURVE):
        scale, points = project.metres, project.curve(curve)
        return tank | {
            "volume_curve": [[f"{x * scale} m", f"{y * scale**3} m3"] for x, y in points]
        }
    return tank | {"diameter": length(EN.EN_TANKDIAM)}


def _ends(project: Project, link: str) -> Data:
    return dict(zip(("from", "to"), project.ends[link], strict=True))


def _pumps(project: Project) -> Data:
    """Each pump may run at the speeds that the file runs it at."""
    given, pumps = settings_given(project), {}
    for name, link in project.links.items():
        if project.is_pump(link):
            speeds = {told.speed or 1.0 for told in given.get(link, ()) if told.running}
            speeds = speeds or {project.getlinkvalue(link, EN.EN_INITSETTING) or 1.0}
            pumps[name] = _ends(project, name)
            if speeds != {1.0}:
                pumps[name]["speeds"] = [str(speed) for speed in sorted(speeds)]
    return pumps


def _tariffs(project: Project, pumps: Data) -> Data:
    """A tariff for each pair of a price and a pattern. With no price at all, none."""
    terms = {
        name: (
            project.getlinkvalue(project.links[name], EN.EN_PUMP_ECOST)
            or project.getoption(EN.EN_GLOBALPRICE),
            project.getlinkvalue(project.links[name], EN.EN_PUMP_EPAT)
            or project.getoption(EN.EN_GLOBALPATTERN),
        )
        for name in pumps
    }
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
