"""Trigger levels as EPANET rules, in place of the file's own control of those links.

Simulations and triggers.inp get the same text, so they do the same.
"""

from collections.abc import Callable, Collection, Iterator, Mapping

from dispatch.clock import pattern_time
from dispatch.inp import controls
from dispatch.inp.text import line_of
from dispatch.inp.toolkit import EN, Project
from dispatch.interlocks import interlocked_with
from dispatch.problem import Problem
from dispatch.schedule import OFF, ON, Setting
from dispatch.site.triggers import Levels, Triggers
from dispatch.units import DAY, HOUR

# EPANET looks at rules only once in each rule step, so a link switches up to this much late.
RULE_STEP_S = 60


class LevelRules:
    """Takes some links, and those interlocked with them, from the file's controls."""

    def __init__(
        self, project: Project, problem: Problem, names: Collection[str], scheduled: Collection[str]
    ) -> None:
        site, self._project, self._problem = problem.site, project, problem
        groups = {name: {name: False} | interlocked_with(site, name) for name in names}
        # For each name, the links that its levels switch, and whether each does the opposite.
        self._groups = {
            name: links
            for name, group in groups.items()
            if (
                links := {
                    link: opposite for link, opposite in group.items() if link not in scheduled
                }
            )
        }
        self.links = [link for group in self._groups.values() for link in group]
        given = controls.settings_given(project) if self.links else {}
        self._on = {link: self._on_setting(link, given) for link in self.links}
        controls.release(project, {project.links[link] for link in self.links})
        self._begins = pattern_time(site, problem.state.time)
        self._first_rule = project.getcount(EN.EN_RULECOUNT) + 1
        self._first_control = project.getcount(EN.EN_CONTROLCOUNT) + 1
        for link in self.links:
            controls.order(project, project.links[link], OFF, self._begins)
        if self.links:
            step = min(project.gettimeparam(EN.EN_RULESTEP), RULE_STEP_S)
            project.settimeparam(EN.EN_RULESTEP, step)

    def apply(self, triggers: Mapping[str, Triggers]) -> None:
        """Put these levels in force, in place of any earlier ones."""
        project = self._project
        for rule in range(project.getcount(EN.EN_RULECOUNT), self._first_rule - 1, -1):
            project.deleterule(rule)
        for lines in self.rules(triggers, project.known_as):
            project.addrule("\n".join(lines))
        for index, (link, setting) in enumerate(self.first_settings(triggers), self._first_control):
            value = controls.control_value(setting)
            project.setcontrol(index, EN.EN_TIMER, project.links[link], value, 0, self._begins)

    def first_settings(self, triggers: Mapping[str, Triggers]) -> Iterator[tuple[str, Setting]]:
        """How each link stands at the start, since EPANET's rules do not act until a step later."""
        site, state = self._problem.site, self._problem.state
        for name, group in self._groups.items():
            period = triggers[name].at((site.start_clock + self._begins) % DAY)
            was_on = self._project.getlinkvalue(self._project.links[name], EN.EN_INITSTATUS)
            is_on = any(
                state.levels[tank] < each.off_above
                if was_on
                else state.levels[tank] <= each.on_below
                for tank, each in triggers[name].watched(period).items()
            )
            yield from self._settings(group, is_on)

    def rules(
        self, triggers: Mapping[str, Triggers], known_as: Callable[[str], str] = str
    ) -> Iterator[list[str]]:
        """The lines of a rule to start, and of one to stop, for each link and period."""
        for place, (name, group) in enumerate(self._groups.items(), 1):
            for number, (period, ends) in enumerate(triggers[name].spans(), 1):
                for is_on in (True, False):
                    clauses = [
                        *_during(period.start, ends),
                        *self._premises(triggers[name].watched(period), is_on, known_as),
                    ]
                    clauses[0][0] = "IF"
                    clauses += self._actions(group, is_on, known_as)
                    title = f"RULE trigger-{place}-{number}-{'on' if is_on else 'off'}"
                    yield [title, *map(line_of, clauses)]

    def _premises(
        self, watched: dict[str, Levels], is_on: bool, known_as: Callable[[str], str]
    ) -> Iterator[list[str]]:
        """Any tank starts the link, and it stops when all of them are high enough."""
        for n, (tank, levels) in enumerate(watched.items()):
            side, level = ("BELOW", levels.on_below) if is_on else ("ABOVE", levels.off_above)
            joint, value = "OR" if is_on and n else "AND", f"{level / self._project.metres:.10g}"
            yield [joint, "TANK", known_as(tank), "LEVEL", side, value]

    def _actions(
        self, group: dict[str, bool], is_on: bool, known_as: Callable[[str], str]
    ) -> Iterator[list[str]]:
        for n, (link, setting) in enumerate(self._settings(group, is_on)):
            kind = "PUMP" if link in self._problem.site.pumps else "LINK"
            what, told = "STATUS" if setting.speed is None else "SETTING", controls.as_word(setting)
            yield ["AND" if n else "THEN", kind, known_as(link), what, "IS", told]

    def _settings(self, group: dict[str, bool], is_on: bool) -> list[tuple[str, Setting]]:
        return [(n, self._on[n] if is_on != opposite else OFF) for n, opposite in group.items()]

    def _on_setting(self, name: str, given: Mapping[int, set[Setting]]) -> Setting:
        """A pump runs at its highest speed, and a valve opens as the file's controls open it."""
        if pump := self._problem.site.pumps.get(name):
            speed = max(pump.speeds or [1.0])
            return ON if speed == 1 else Setting(1, speed)
        link = self._project.links[name]
        opened = given.get(link, set()) - {OFF} or {controls.open_setting(self._project, link)}
        # A valve that regulates is safer than one that is wide open.
        return max(opened, key=lambda setting: (setting.speed is not None, setting.speed))


def _during(begins: int, ends: int) -> list[list[str]]:
    """The clauses for a part of the day. EPANET reads `a OR b AND c` as `(a OR b) AND c`."""
    if begins == ends:
        return []
    sides = [(sign, time) for sign, time in ((">=", begins), ("<", ends)) if time]
    joints = "IF", "AND" if begins < ends else "OR"
    return [
        [joint, "SYSTEM", "CLOCKTIME", sign, _clock(time)]
        for joint, (sign, time) in zip(joints, sides, strict=False)
    ]


def _clock(seconds: int) -> str:
    return f"{seconds // HOUR}:{seconds % HOUR // 60:02}"
