"""A plan as an .inp file that EPANET runs by itself.

The user's text is edited, since EPANET's own writer rounds every number to four places.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from dispatch.audit.violations import STEP_S
from dispatch.clock import pattern_time
from dispatch.forecast import Forecast
from dispatch.hydraulics.controls import timers
from dispatch.hydraulics.replay import open_network
from dispatch.hydraulics.toolkit import EN, Project
from dispatch.inputs.text import read_text
from dispatch.inputs.units import DAY, HOUR
from dispatch.model.network import Setting
from dispatch.plan import Plan
from dispatch.problem import Problem
from dispatch.site.schema import Site
from dispatch.state import State


def write_inp(site: Site, state: State, plan: Plan, path: Path) -> None:
    """The site's network from the plan's start, with timed controls in place of its own."""
    assert site.network
    problem = Problem(site, state, Forecast(), plan.horizon_s)
    with open_network(problem, plan.schedule.switches) as project:
        sections = _sections(read_text(site.network))
        lines = [line for name, body in sections for line in _edited(project, plan, name, body)]
        lines += _added(project, plan, pattern_time(site, state.time))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line.split(";")[0])]


def _runs(lines: list[str], opens: str) -> Iterator[list[str]]:
    """The lines cut before each one that matches a pattern."""
    count = 0

    def part(line: str) -> int:
        nonlocal count
        count += bool(re.match(opens, line, re.IGNORECASE))
        return count

    return (list(run) for _, run in groupby(lines, part))


def _sections(text: str) -> Iterator[tuple[str, list[str]]]:
    for lines in _runs(text.split("\n"), r"\s*\["):
        name = lines[0].strip().upper()[:5]
        if name == "[END]":
            return
        yield name, lines


def _edited(project: Project, plan: Plan, section: str, lines: list[str]) -> Iterator[str]:
    if section == "[RULE":
        kept = {project.getruleID(rule) for rule in project.indices(EN.EN_RULECOUNT)}
        for rule in _runs(lines, r"\s*RULE\s"):
            if rule[0] == lines[0] or _words(rule[0])[1] in kept:
                yield from rule
        return
    yield lines[0]
    for line in lines[1:]:
        words = _words(line)
        if words and section == "[CONT":
            if words[1] in plan.schedule.switches or words[4].upper() == "TIME":
                continue
        elif words and section == "[PUMP":
            line = re.sub(r"\sPATTERN\s+[^\s;]+", "", line, count=1, flags=re.IGNORECASE)
        elif len(words) > 5 and section == "[TANK":
            level = project.getnodevalue(project.nodes[words[0]], EN.EN_TANKLEVEL)
            if abs(level - float(words[2])) > 1e-9:
                line = re.sub(r'^(\s*(?:"[^"]*"|\S+)\s+\S+\s+)\S+', rf"\g<1>{level:.7f}", line)
        yield line


def _added(project: Project, plan: Plan, begins: int) -> Iterator[str]:
    """Sections that come last, and so overrule what the file said before."""
    orders = [
        (switch.at_s, name, Setting(switch.running, switch.setting))
        for name, switches in plan.schedule.switches.items()
        for switch in switches
    ]
    orders += [(time - begins, name, setting) for time, name, setting in timers(project)]
    yield from ("[CONTROLS]", f"; Clearwell plan {plan.id}")
    for at_s, name, (running, value) in orders:
        if 0 <= at_s < plan.horizon_s:
            told = "CLOSED" if not running else "OPEN" if value is None else value
            link = f'"{name}"' if " " in name else name
            # EPANET truncates to whole seconds, so each time is written a little late.
            yield f" LINK {link} {told} AT TIME {(at_s + 0.1) / HOUR if at_s else 0:.6f}"
    clock, patterns = map(project.gettimeparam, (EN.EN_STARTTIME, EN.EN_PATTERNSTART))
    yield from ("", "[TIMES]")
    yield f" Duration {_hours(plan.horizon_s)}"
    yield f" Hydraulic Timestep {_hours(STEP_S)}"
    yield f" Pattern Start {_hours(patterns + begins)}"
    yield f" Start ClockTime {_hours((clock + begins) % DAY)}"
    yield from (" Report Start 0:00", "", "[OPTIONS]", " Unbalanced Continue 10")
    yield from (f" DAMPLIMIT {project.getoption(EN.EN_DAMPLIMIT):g}", "", "[END]")


def _hours(seconds: int) -> str:
    return f"{seconds // HOUR}:{seconds % HOUR // 60:02}:{seconds % 60:02}"
