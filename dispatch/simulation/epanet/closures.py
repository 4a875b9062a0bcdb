"""Isolating the links that no plan switches, such as a main under repair."""

from dispatch.inp.controls import open_setting
from dispatch.inp.toolkit import EN, Project
from dispatch.problem import Problem

# EPANET cannot close a pipe with a check valve. At this share of its diameter it passes nothing.
CLOSED_DIAMETER_SHARE = 1e-3
_ACTIVE = 2  # the status of a control valve that follows its setting


class Closures:
    """Keeps the links of `state.closures` closed in an open project, each for its time."""

    def __init__(self, project: Project, problem: Problem) -> None:
        self._project, self._step_s = project, problem.step_s
        self._spans: dict[int, list[tuple[float, float]]] = {}
        for each in problem.state.closures:
            link = project.links[each.link]
            if project.getlinkvalue(link, EN.EN_INITSTATUS):  # or else the file keeps it closed
                self._spans.setdefault(link, []).append(problem.span(each.start, each.end))
        self._opened = {link: self._as_opened(link) for link in self._spans}
        self._closed: set[int] = set()

    def apply(self, at_s: float) -> None:
        """Call it before each solve. A link is closed for every step that touches its outage."""
        for link, spans in self._spans.items():
            key, value = self._opened[link]
            if any(begins - self._step_s < at_s < ends for begins, ends in spans):
                self._closed.add(link)
                if key == EN.EN_DIAMETER:
                    self._project.setlinkvalue(link, key, CLOSED_DIAMETER_SHARE * value)
                else:
                    self._project.setlinkvalue(link, EN.EN_STATUS, 0.0)
            elif link in self._closed:
                self._closed.remove(link)
                self._project.setlinkvalue(link, key, value)

    def _as_opened(self, link: int) -> tuple[int, float]:
        """The property that opens a link again, and its value."""
        project = self._project
        if project.getlinktype(link) == EN.EN_CVPIPE:
            return EN.EN_DIAMETER, project.getlinkvalue(link, EN.EN_DIAMETER)
        setting = open_setting(project, link).speed
        is_active = project.getlinkvalue(link, EN.EN_INITSTATUS) == _ACTIVE
        return (EN.EN_SETTING, setting) if is_active and setting else (EN.EN_STATUS, 1.0)
