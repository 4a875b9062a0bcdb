"""A plan, or trigger levels, as an .inp file that EPANET runs by itself.

The user's text is edited, since EPANET's own writer rounds every number to four places.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from dispatch.clock import pattern_time
from dispatch.evaluation.limits import AT_LIMIT_M
from dispatch.forecast import Forecast
from dispatch.inp.controls import as_word, timers
from dispatch.inp.safe_copy import line_of_rule
from dispatch.inp.solver_options import option_lines
from dispatch.inp.text import MAX_ID, cut_before, line_of, names_a_file, words_of
from dispatch.inp.toolkit import EN, Project
from dispatch.inp.upgrade import upgraded
from dispatch.plan import Plan
from dispatch.problem import Problem
from dispatch.schedule import setting_of
from dispatch.simulation.epanet.level_rules import LevelRules
from dispatch.simulation.epanet.replay import Replayer
from dispatch.site.schema import Site
from dispatch.site.triggers import Triggers
from dispatch.state import State
from dispatch.trace import STEP_S
from dispatch.units import DAY, HOUR

_WORD = r'(?:"[^"]*"|[^\s;]+)'
_SPEED_PATTERN = re.compile(
    rf"^((?:\s*{_WORD}\s){{3}}(?:\s*{_WORD}\s+{_WORD}\s)*?)\s*PATT\w*\s+{_WORD}", re.IGNORECASE
)
_TANK_LEVEL = re.compile(rf"^(\s*{_WORD}\s+\S+\s+)\S+")
_TIME_PREMISE = re.compile(r"\s*(?:IF|AND|OR)\s+SYST\w*\s+TIME\b", re.IGNORECASE)
_RELATIONS = {
    EN.EN_R_EQ: "=",
    EN.EN_R_NE: "<>",
    EN.EN_R_LE: "<=",
    EN.EN_R_GE: ">=",
    EN.EN_R_LT: "<",
    EN.EN_R_GT: ">",
}


def write_inp(site: Site, state: State, plan: Plan, path: Path) -> None:
    """The site's network from the plan's start, with timed controls in place of its own."""
    problem = Problem(site, state, Forecast(), plan.horizon_s)
    begins, lines = pattern_time(site, state.time), list[str]()
    replayer = Replayer(problem, plan.schedule.switches)
    with replayer.project as project:
        lowest = (min(plan.outcome.levels_m[n]) - t.min_level for n, t in site.tanks.items())
        if plan.violations or min(lowest, default=1.0) <= AT_LIMIT_M:
            replayer.settled(plan.schedule)  # which chooses the damping
        for name, numbered in upgraded(project.text.content, project.path):
            first, body = numbered[0][0], [line for _, line in numbered]
            if name == "[RULE":
                lines += _kept_rules(project, first, body, begins)
            else:
                lines += _edited(project, plan, name, body)
        lines += _added(project, plan, begins)
        content = encoded("\n".join(lines) + "\n", project)
    path.write_bytes(content)


def encoded(text: str, project: Project) -> bytes:
    """As the user's own file is. EPANET counts an id's bytes, so a long one may need cp1252."""
    is_long = any(len(name.encode()) > MAX_ID for name in (*project.nodes, *project.links))
    try:
        return text.encode(project.text.code_page or ("cp1252" if is_long else "utf-8"))
    except UnicodeEncodeError:
        return text.encode()


def write_triggers_inp(problem: Problem, triggers: dict[str, Triggers], path: Path) -> None:
    """The site's network with these levels in place of its own controls of their links.

    The problem must start where the file does.
    """
    site, lines = problem.site.model_copy(update={"local_control": {}}), list[str]()
    with Replayer(replace(problem, site=site), ()).project as project:
        rules = LevelRules(project, problem, triggers, ())
        for name, numbered in upgraded(project.text.content, project.path):
            first, body = numbered[0][0], [line for _, line in numbered]
            if name == "[RULE":
                lines += _kept_rules(project, first, body, 0)
            else:
                lines += _released(name, body, rules.links)
        lines.append("[STATUS]")
        lines += (line_of([name, as_word(each)]) for name, each in rules.first_settings(triggers))
        lines += ("", "[RULES]", "; Trigger levels from Clearwell")
        lines += (line for rule in rules.rules(triggers) for line in (*rule, ""))
        lines.append("[TIMES]")
        # Timers repeat after the file's duration, so it stays if any are left.
        if all(name in rules.links for _, name, _ in timers(project)):
            lines.append(f" Duration {_hours(problem.seconds)}")
        lines += (*_time_steps(project), "", "[OPTIONS]", *option_lines(project), "", "[END]")
        content = encoded("\n".join(lines) + "\n", project)
    path.write_bytes(content)


def _released(section: str, lines: list[str], links: Collection[str]) -> Iterator[str]:
    """A section without the controls and speed patterns of some links."""
    yield lines[0]
    for line in lines[1:]:
        words = words_of(line)
        is_released = section == "[CONT" and words and words[1] in links
        if section == "[PUMP" and words and words[0] in links:
            yield _SPEED_PATTERN.sub(r"\1", line)
        elif not (is_released or names_a_file(section, words)):
            yield line


def _edited(project: Project, plan: Plan, section: str, lines: list[str]) -> Iterator[str]:
    yield lines[0]
    for line in lines[1:]:
        words = words_of(line)
        if names_a_file(section, words):
            continue
        if words and section == "[CONT":
            if words[1] in plan.schedule.switches or words[4].upper().startswith("TIME"):
                continue
        elif words and section == "[PUMP":
            line = _SPEED_PATTERN.sub(r"\1", line)
        elif len(words) > 5 and section == "[TANK":
            level = project.getnodevalue(project.nodes[words[0]], EN.EN_TANKLEVEL)
            if abs(level - float(words[2])) > 1e-9:
                line = _TANK_LEVEL.sub(rf"\g<1>{level:.7f}", line)
        yield line


def _kept_rules(project: Project, first: int, lines: list[str], begins: int) -> Iterator[str]:
    """The rules that the plan leaves in charge, with elapsed time counted from its start."""
    kept = {
        line_of_rule(project.getruleID(rule)): rule for rule in project.indices(EN.EN_RULECOUNT)
    }
    (_, heading), *rules = cut_before(lines, r"\s*RULE", first)
    yield from heading
    for number, text in rules:
        if rule := kept.get(number):
            premises = (project.getpremise(rule, n + 1) for n in range(project.getrule(rule)[0]))
            times = (each for each in premises if each[3] == EN.EN_R_TIME)
            for line in text:
                if begins and (found := _TIME_PREMISE.match(line)):
                    *_, relation, _, seconds = next(times)
                    line = f"{found[0]} {_comparison(relation, round(seconds) - begins)}"
                yield line


def _comparison(relation: int, seconds: int) -> str:
    """EPANET takes no negative time, so one that has passed becomes always true, or never."""
    if seconds >= 0:
        return f"{_RELATIONS[relation]} {_hours(seconds)}"
    return ">= 0" if relation in (EN.EN_R_NE, EN.EN_R_GE, EN.EN_R_GT) else "< 0"


def _added(project: Project, plan: Plan, begins: int) -> Iterator[str]:
    """Sections that come last, and so overrule what the file said before."""
    orders = [
        (switch.at_s, name, setting_of(switch))
        for name, switches in plan.schedule.switches.items()
        for switch in switches
    ]
    orders += [(time - begins, name, setting) for time, name, setting in timers(project)]
    yield from ("[CONTROLS]", f"; Clearwell plan {plan.id}")
    for at_s, name, setting in orders:
        if 0 <= at_s < plan.horizon_s:
            # EPANET truncates to whole seconds, so each time is written a little late.
            hours = (at_s + 0.1) / HOUR if at_s else 0
            yield line_of(["LINK", name, as_word(setting), "AT", "TIME", f"{hours:.6f}"])
    clock, patterns = map(project.gettimeparam, (EN.EN_STARTTIME, EN.EN_PATTERNSTART))
    yield from ("", "[TIMES]")
    yield f" Duration {_hours(plan.horizon_s)}"
    yield from _time_steps(project)
    yield f" Pattern Start {_hours(patterns + begins)}"
    yield f" Start ClockTime {_hours((clock + begins) % DAY)}"
    yield from (" Report Start 0:00", "", "[OPTIONS]", *option_lines(project), "", "[END]")


def _time_steps(project: Project) -> Iterator[str]:
    yield f" Hydraulic Timestep {_hours(STEP_S)}"
    yield f" Rule Timestep {_hours(project.gettimeparam(EN.EN_RULESTEP))}"


def _hours(seconds: int) -> str:
    return f"{seconds // HOUR}:{seconds % HOUR // 60:02}:{seconds % 60:02}"
