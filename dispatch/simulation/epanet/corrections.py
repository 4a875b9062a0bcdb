"""Applying a calibration to an open EPANET project.

Roughness and demand are corrected by service area: the nodes that are nearest to one tank without
crossing a pump or a switched link. Readings of that tank say most about them.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np

from dispatch.calibration import Calibration, DemandCorrection, PumpCorrection
from dispatch.graph import adjacency, reachable
from dispatch.inp.pump_curves import Points, PumpCurves
from dispatch.inp.toolkit import EN, Project
from dispatch.site.schema import Site

# The roughness that carries a factor more flow is that factor to this power. For Darcy-Weisbach it
# is approximate: in water mains, the friction factor grows with about the 4th root of roughness.
ROUGHNESS_POWER = {EN.EN_HW: 1, EN.EN_DW: -8, EN.EN_CM: -1}
# A file's own trials may be just enough for its own values. In a step that EPANET leaves
# unbalanced, a pump can draw any power at all.
LEAST_TRIALS = 200


def open_calibrated(site: Site) -> Project:
    """The site's .inp file, with the site's calibration."""
    assert site.network
    project = Project(site.network)
    Corrector(project, site).apply(site.calibration)
    if site.calibration != Calibration():
        project.setoption(EN.EN_TRIALS, max(project.getoption(EN.EN_TRIALS), LEAST_TRIALS))
    return project


class Corrector:
    """Gives a project one calibration after another, each relative to the file's own values.

    Pump curves take effect when the hydraulic solver is next opened.
    """

    def __init__(self, project: Project, site: Site) -> None:
        self.project, self._site, self._applied = project, site, Calibration()
        self._stated_pumps: dict[str, tuple[PumpCurves, float]] = {}
        self._curves: dict[str, int] = {}
        self._patterns: dict[tuple[str, int], int] = {}

    def apply(self, calibration: Calibration) -> None:
        """Names that the network does not have are ignored, since its file may have changed."""
        old, new, site = self._applied, calibration, self._site
        for name in site.pumps:
            if old.pump(name) != new.pump(name):
                self._set_pump(name, new.pump(name))
        for name in site.tanks:
            if (factor := new.areas.get(name, 1.0) / old.areas.get(name, 1.0)) != 1:
                self._resize_tank(name, factor)
        for area in old.roughness | new.roughness:
            if old.roughness.get(area) != new.roughness.get(area):
                self._set_roughness(area, new.roughness.get(area, 1.0))
        for area in old.demands | new.demands:
            if old.demands.get(area) != new.demands.get(area):
                self._set_demand(area, new.demands.get(area) or DemandCorrection())
        self._applied = calibration

    @cached_property
    def service_areas(self) -> dict[str, str]:
        """Each node's area, named by its tank. A part with no tank is named by its first node."""
        project, switched = self.project, set(self._site.switched)
        joined = (ends for name, ends in project.ends.items() if name not in switched)
        neighbours = adjacency(joined, directed=False)
        areas = {name: name for name in sorted(self._site.tanks)}
        for node in reachable(areas, neighbours):  # nearest first
            for onward in neighbours.get(node, ()):
                areas.setdefault(onward, areas[node])
        for node in project.nodes:
            if node not in areas:
                areas |= dict.fromkeys(reachable([node], neighbours), node)
        return areas

    @cached_property
    def pipes(self) -> dict[str, dict[int, float]]:
        """The pipes of each area, with the roughness that the file gives them."""
        project, found = self.project, defaultdict[str, dict[int, float]](dict)
        for name, link in project.links.items():
            if project.getlinktype(link) in (EN.EN_PIPE, EN.EN_CVPIPE):
                area = self.service_areas[project.ends[name][0]]
                found[area][link] = project.getlinkvalue(link, EN.EN_ROUGHNESS)
        return dict(found)

    @cached_property
    def demands(self) -> dict[str, dict[int, list[tuple[int, int]]]]:
        """The demands of each area as (node, category), by the file's pattern. Inflows stay."""
        project, found = self.project, dict[str, dict[int, list[tuple[int, int]]]]()
        default = int(project.getoption(EN.EN_DEMANDPATTERN))
        for name, node in project.nodes_of(EN.EN_JUNCTION).items():
            for category in range(1, project.getnumdemands(node) + 1):
                if project.getbasedemand(node, category) > 0:
                    pattern = project.getdemandpattern(node, category) or default
                    by_pattern = found.setdefault(self.service_areas[name], {})
                    by_pattern.setdefault(pattern, []).append((node, category))
        return found

    def _set_pump(self, name: str, correction: PumpCorrection) -> None:
        project, link = self.project, self.project.links[name]
        if name not in self._stated_pumps:
            power = project.getlinkvalue(link, EN.EN_PUMP_POWER)
            self._stated_pumps[name] = PumpCurves.of(project, name), power
        stated, power = self._stated_pumps[name]
        curves = stated.corrected(correction)
        if curves.heads:
            heads = [(flow / project.m3s, lift / project.metres) for flow, lift in curves.heads]
            project.setlinkvalue(link, EN.EN_PUMP_HCURVE, self._curve(f"~head{link}", heads))
        else:
            project.setlinkvalue(link, EN.EN_PUMP_POWER, correction.flow * correction.head * power)
        percents = [(flow / project.m3s, 100 * share) for flow, share in curves.efficiencies]
        project.setlinkvalue(link, EN.EN_PUMP_ECURVE, self._curve(f"~efficiency{link}", percents))

    def _resize_tank(self, name: str, factor: float) -> None:
        project, node = self.project, self.project.nodes[name]
        if index := project.getnodevalue(node, EN.EN_VOLCURVE):
            points = [(level, factor * volume) for level, volume in project.curve(index)]
            # EPANET rounds the tank's limits, and refuses a curve that seems to end inside them.
            for end, outwards in ((0, -1e-9), (-1, 1e-9)):
                points[end] = points[end][0] + outwards, points[end][1]
            project.setnodevalue(node, EN.EN_VOLCURVE, self._curve(f"~volume{node}", points))
        else:
            diameter = project.getnodevalue(node, EN.EN_TANKDIAM)
            project.setnodevalue(node, EN.EN_TANKDIAM, diameter * factor**0.5)

    def _set_roughness(self, area: str, factor: float) -> None:
        project = self.project
        scale = factor ** ROUGHNESS_POWER[int(project.getoption(EN.EN_HEADLOSSFORM))]
        for link, stated in self.pipes.get(area, {}).items():
            project.setlinkvalue(link, EN.EN_ROUGHNESS, stated * scale)

    def _set_demand(self, area: str, correction: DemandCorrection) -> None:
        project = self.project
        step, shift = map(project.gettimeparam, (EN.EN_PATTERNSTEP, EN.EN_PATTERNSTART))
        for stated, users in self.demands.get(area, {}).items():
            usual = np.array(project.pattern(stated) if stated else [1.0])
            values = correction.corrected(usual, step, shift).tolist()
            if own := self._patterns.get((area, stated)):
                project.setpattern(own, values, len(values))
                continue
            own = project.add_pattern(f"~area{len(self._patterns)}", values)
            self._patterns[area, stated] = own
            for node, category in users:
                project.setdemandpattern(node, category, own)

    def _curve(self, name: str, points: Points) -> int:
        """A curve for one asset alone, since the file's own may be shared."""
        if name in self._curves:
            xs, ys = zip(*points, strict=True)
            self.project.setcurve(self._curves[name], list(xs), list(ys), len(points))
        else:
            self._curves[name] = self.project.add_curve(name, points)
        return self._curves[name]
