"""An .inp file's local control: its controls, rules and speed patterns."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from typing import Any, NamedTuple

from dispatch.inp.text import rows
from dispatch.inp.toolkit import EN, Project
from dispatch.schedule import OFF, ON, Setting
from dispatch.units import DAY


class _SimpleControl(NamedTuple):
    kind: int
    link: int
    value: float
    node: int
    level: float  # or the time, for a timer


def settings_given(project: Project) -> dict[int, set[Setting]]:
    """For each link that the file acts on, all that it is ever told."""
    given = defaultdict(set)
    for link, _, setting in _orders(project):
        given[link].add(setting)
    return given


def switched_links(project: Project) -> set[int]:
    """The pipes and valves that a plan must switch: those that the file shuts or opens.

    A valve whose setting alone changes is managing pressure, and is left to do so, unless its
    rule also acts on a link that a plan takes over.
    """
    given = settings_given(project)
    taken = {link for link, told in given.items() if told & {OFF, ON} or project.is_pump(link)}
    rules = ruled_together(project)
    while more := {link for links in rules if links & taken for link in links} - taken:
        taken |= more
    return {link for link in taken if not project.is_pump(link)}


def always_closed(project: Project) -> set[str]:
    """The links that begin closed, and that no control or rule acts on."""
    given = settings_given(project)
    return {
        name
        for name, link in project.links.items()
        if link not in given and not project.getlinkvalue(link, EN.EN_INITSTATUS)
    }


def ruled_together(project: Project) -> list[set[int]]:
    """The links that each rule acts on. `release` cannot free one of them and keep the others."""
    return [{link for link, *_ in _actions(project, rule)} for rule in _rules(project)]


def level_switches(project: Project) -> Iterator[tuple[int, int, bool, float]]:
    """(link, tank, on, level) wherever a link starts below a tank's level, or stops above one."""
    tanks = set(project.nodes_of(EN.EN_TANK).values())
    for link, condition, setting in _orders(project):
        is_on = bool(setting.running)
        sides = (EN.EN_R_LT, EN.EN_R_LE) if is_on else (EN.EN_R_GT, EN.EN_R_GE)
        match condition:
            case (kind, node, level) if node in tanks and is_on == (kind == EN.EN_LOWLEVEL):
                yield link, node, is_on, level * project.metres
            case (premises, False):
                for _, _, node, variable, side, _, level in premises:
                    if variable == EN.EN_R_LEVEL and node in tanks and side in sides:
                        yield link, node, is_on, level * project.metres


def open_setting(project: Project, link: int) -> Setting:
    """How a link stands when it is not shut. A control valve has the setting of its own line."""
    if project.getlinktype(link) <= EN.EN_PUMP or project.getlinktype(link) == EN.EN_GPV:
        return ON
    return Setting(1, round(project.getlinkvalue(link, EN.EN_INITSETTING), 6))


def switched_together(project: Project) -> Iterator[tuple[str, str, bool]]:
    """The pairs of links that the same conditions switch, and whether they switch the same way."""
    orders: dict[int, set[tuple[Hashable, bool]]] = defaultdict(set)
    for link, condition, setting in _orders(project):
        orders[link].add((condition, bool(setting.running)))
    first: dict[frozenset[tuple[Hashable, bool]], str] = {}
    for link, told in sorted(orders.items(), key=lambda each: not project.is_pump(each[0])):
        if len({is_on for _, is_on in told}) == 2:
            name, inverse = project.getlinkid(link), frozenset((c, not on) for c, on in told)
            if partner := first.get(frozenset(told)) or first.get(inverse):
                yield partner, name, frozenset(told) in first
            else:
                first[frozenset(told)] = name


def release(project: Project, links: Collection[int]) -> None:
    """Delete whatever in the file acts on these links."""
    for index in reversed(project.indices(EN.EN_CONTROLCOUNT)):
        if _SimpleControl(*project.getcontrol(index)).link in links:
            project.deletecontrol(index)
    for rule in reversed(project.indices(EN.EN_RULECOUNT)):
        if any(link in links for link, *_ in _actions(project, rule)):
            project.deleterule(rule)
    for link in filter(project.is_pump, links):
        project.setlinkvalue(link, EN.EN_LINKPATTERN, 0)


def order(project: Project, link: int, setting: Setting, time: int) -> None:
    project.addcontrol(EN.EN_TIMER, link, control_value(setting), 0, time)


def control_value(setting: Setting) -> float:
    """A setting as the toolkit takes it."""
    opened = EN.EN_SET_OPEN if setting.speed is None else setting.speed
    return float(opened if setting.running else EN.EN_SET_CLOSED)


def as_word(setting: Setting) -> str:
    """A setting as an .inp file states it."""
    opened = "OPEN" if setting.speed is None else str(setting.speed)
    return opened if setting.running else "CLOSED"


def resume(project: Project, begins: int, ends: int, found: dict[int, int]) -> None:
    """Let the file's controls pick up at any time, with links as they were `found`.

    Timers repeat after the file's duration. A link that is only timed, or was not found in any
    state, is as its last timer left it.
    """
    controls = _controls(project)
    timed = [c for c in controls if c.kind in (EN.EN_TIMER, EN.EN_TIMEOFDAY)]
    cycle = -(-max(project.gettimeparam(EN.EN_DURATION), DAY) // DAY) * DAY
    clock = project.gettimeparam(EN.EN_STARTTIME)
    firings = []
    for control in timed:
        daily = control.kind == EN.EN_TIMEOFDAY
        first = int(control.level - clock) % DAY if daily else int(control.level)
        for time in range(first, ends, DAY if daily else cycle):
            firings.append((time, control))
            if not daily and time > max(first, begins):
                project.addcontrol(EN.EN_TIMER, control.link, control.value, 0, time)
    sensing = {control.link for control in controls if control not in timed}
    # Of two controls that fire at once, the later in the file wins.
    firings.sort(key=lambda firing: firing[0])
    last = {control.link: (time, control) for time, control in firings if time <= begins}
    for link, (time, control) in last.items():
        fires_anyway = time == begins and (control.kind == EN.EN_TIMEOFDAY or time == control.level)
        if not fires_anyway and (link not in found or link not in sensing):
            project.addcontrol(EN.EN_TIMER, link, control.value, 0, begins)
    for link, running in found.items():
        if running and project.is_pump(link) and not project.getlinkvalue(link, EN.EN_INITSETTING):
            project.setlinkvalue(link, EN.EN_INITSETTING, 1.0)
        if bool(running) != bool(project.getlinkvalue(link, EN.EN_INITSTATUS)):
            project.setlinkvalue(link, EN.EN_INITSTATUS, float(bool(running)))


def timers(project: Project) -> list[tuple[int, str, Setting]]:
    """(time, link, setting) for each control on elapsed time."""
    return [
        (int(c.level), project.getlinkid(c.link), _setting(project, c.link, c.value))
        for c in _controls(project)
        if c.kind == EN.EN_TIMER
    ]


def _orders(project: Project) -> Iterator[tuple[int, Any, Setting]]:
    """Each link that a control, a rule or a speed pattern acts on, when it does, and how."""
    for c in _controls(project):
        yield c.link, (c.kind, c.node, round(c.level, 6)), _setting(project, c.link, c.value)
    for rule in _rules(project):
        count, *_ = project.getrule(rule)
        premises = tuple(tuple(project.getpremise(rule, n + 1)) for n in range(count))
        for link, setting, is_else in _actions(project, rule):
            yield link, (premises, is_else), setting
    for link in filter(project.is_pump, project.links.values()):
        if pattern := project.getlinkvalue(link, EN.EN_LINKPATTERN):
            for period, speed in enumerate(project.pattern(pattern)):
                yield link, period, _setting(project, link, speed)


def _controls(project: Project) -> list[_SimpleControl]:
    """Those that are not disabled, in the file's order."""
    controls = []
    gpv_orders: dict[int, Iterator[float]] = {}
    for index in project.indices(EN.EN_CONTROLCOUNT):
        control = _SimpleControl(*project.getcontrol(index))
        if project.getlinktype(control.link) == EN.EN_GPV:
            orders = gpv_orders.setdefault(control.link, _written_orders(project, control.link))
            control = control._replace(value=next(orders))
        if project.getcontrolenabled(index):
            controls.append(control)
    return controls


def _written_orders(project: Project, link: int) -> Iterator[float]:
    """For a GPV the toolkit gives its curve, so only the text says if a control opens it."""
    name = project.getlinkid(link)
    for _, words in rows(project.text.content, "[CONT"):
        if words[1] == name:
            yield EN.EN_SET_OPEN if words[2].upper().startswith("OPEN") else EN.EN_SET_CLOSED


def _rules(project: Project) -> list[int]:
    """Those that are not disabled."""
    return list(filter(project.getruleenabled, project.indices(EN.EN_RULECOUNT)))


def _actions(project: Project, rule: int) -> Iterator[tuple[int, Setting, bool]]:
    """Each link, its setting, and whether the action is under ELSE."""
    _, thens, elses, _ = project.getrule(rule)
    actions = [project.getthenaction(rule, n + 1) for n in range(thens)]
    actions += [project.getelseaction(rule, n + 1) for n in range(elses)]
    for place, (link, status, value) in enumerate(actions):
        named = {EN.EN_R_IS_OPEN: ON, EN.EN_R_IS_CLOSED: OFF}
        if status in named:
            yield link, named[status], place >= thens
        elif value != EN.EN_MISSING:
            yield link, _setting(project, link, value), place >= thens


def _setting(project: Project, link: int, value: float) -> Setting:
    on_or_off = project.getlinktype(link) in (EN.EN_PIPE, EN.EN_PUMP, EN.EN_GPV)
    if value == EN.EN_SET_CLOSED or (on_or_off and value == 0):
        return OFF
    if value == EN.EN_SET_OPEN or (on_or_off and value == 1):
        return ON
    return Setting(1, round(value, 6))
