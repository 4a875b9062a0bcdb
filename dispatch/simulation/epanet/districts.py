"""The demand zones of an .inp site: the parts into which its pumps and valves cut it."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from statistics import fmean

import numpy as np

from dispatch.clock import pattern_steps
from dispatch.errors import InputError
from dispatch.graph import components
from dispatch.inp.controls import always_closed
from dispatch.inp.solver_options import set_solver_options
from dispatch.inp.text import rows
from dispatch.inp.toolkit import EN, Project, ToolkitError
from dispatch.series import Steps
from dispatch.simulation.epanet.corrections import open_calibrated
from dispatch.site.operation import Pattern
from dispatch.site.schema import Site
from dispatch.site.supply_zones import Partition
from dispatch.units import DAY


@dataclass(frozen=True)
class District:
    """Nodes that water passes between freely. What enters them is either stored or used."""

    name: str
    junctions: list[str]
    tanks: list[str]
    # Pumps, switched links and reservoirs' links: 1 where their flow enters, -1 where it leaves.
    boundary: dict[str, int]
    # For each pattern, the flow that it multiplies.
    demands: list[tuple[float, Pattern]]
    leakage: float = 0.0  # the mean flow of its emitters and leaking pipes

    def demand(self, site: Site, start: datetime, seconds: float) -> Steps:
        """All the water that the file says it uses, leaks included."""
        parts = [(flow, pattern_steps(site, each, start, seconds)) for flow, each in self.demands]
        if not parts:
            return Steps.constant(self.leakage)
        times = parts[0][1].times  # a file's patterns share one step
        drawn = np.sum([flow * steps.values for flow, steps in parts], axis=0)
        return Steps(times, drawn + self.leakage)


def districts(site: Site) -> dict[str, District]:
    """Each that has a tank or a demand, named by its tanks, or else by its first junction."""
    with open_calibrated(site) as project:
        return districts_in(project, site)


def districts_in(project: Project, site: Site) -> dict[str, District]:
    """The same, of a network that is open and still has its own demands."""
    boundary = {name: project.ends[name] for name in _boundary_links(project, site)}
    found = [_district(project, site, part, boundary) for part in partition(project, site)]
    return {each.name: each for each in found if each.tanks or each.demands}


def partition(project: Project, site: Site) -> list[list[str]]:
    """The nodes of each district, and of the parts between them."""
    cuts = set(_boundary_links(project, site))
    nodes = [node for node in project.nodes if node not in site.sources]
    return components(nodes, [both for name, both in project.ends.items() if name not in cuts])


def supply_partition(project: Project, site: Site) -> Partition:
    """The network cut at the bounds of the site's supply zones, and not at every switched link."""
    return Partition(site, project.ends, always_closed(project), project.customers)


def mean_demand(project: Project, junctions: list[str]) -> float:
    return sum(flow * fmean(pattern.values) for flow, pattern in _demands(project, junctions))


def _boundary_links(project: Project, site: Site) -> list[str]:
    switched = set(site.switched)
    return [n for n, both in project.ends.items() if n in switched or site.sources.keys() & both]


def unsolved(network: Path, said: str) -> InputError:
    """Where EPANET cannot solve a network, the usual cause is a part that is joined to nothing."""
    with Project(network) as project:
        junctions = project.nodes_of(EN.EN_JUNCTION)
        parts = components(project.nodes, project.ends.values())
        first = next((part[0] for part in parts if all(n in junctions for n in part)), None)
        lines = (n for n, words in rows(project.text.content, "[JUNC") if words[0] == first)
    cause = f"; no link joins junction {first} to a tank or a reservoir" if first else ""
    return InputError(said + cause, network, next(lines, None))


def _district(
    project: Project, site: Site, nodes: list[str], cuts: dict[str, tuple[str, str]]
) -> District:
    tanks = sorted(node for node in nodes if node in site.tanks)
    junctions, inside = [node for node in nodes if node not in site.tanks], set(nodes)
    senses = {link: (end in inside) - (start in inside) for link, (start, end) in cuts.items()}
    boundary = {link: sense for link, sense in senses.items() if sense}
    leaks = _leaks(project.path, project.text.content)
    leakage = sum(leaks.get(node, 0.0) for node in junctions)
    name = "+".join(tanks) or junctions[0]
    return District(name, junctions, tanks, boundary, _demands(project, junctions), leakage)


def _demands(project: Project, junctions: list[str]) -> list[tuple[float, Pattern]]:
    default, flows = int(project.getoption(EN.EN_DEMANDPATTERN)), defaultdict[int, float](float)
    for node in map(project.nodes.__getitem__, junctions):
        for kind in range(1, project.getnumdemands(node) + 1):
            pattern = project.getdemandpattern(node, kind) or default
            flows[pattern] += project.getbasedemand(node, kind)
    scale = project.m3s * project.getoption(EN.EN_DEMANDMULT)
    return [(scale * flow, read_pattern(project, index)) for index, flow in flows.items() if flow]


def read_pattern(project: Project, index: int) -> Pattern:
    return Pattern.model_construct(
        values=project.pattern(index) if index else [1.0],
        step=float(project.gettimeparam(EN.EN_PATTERNSTEP)),
        shift=float(project.gettimeparam(EN.EN_PATTERNSTART)),
    )


@lru_cache(maxsize=256)
def _leaks(network: Path, text: str) -> dict[str, float]:
    """The mean leak at each node in a day of local control. `text` is the file's content."""
    if next(rows(text, "[EMIT", "[LEAK"), None) is None:
        return {}
    with Project(network) as project:
        return mean_leaks(project)


def mean_leaks(project: Project) -> dict[str, float]:
    """The same, of a project that is open and may be changed."""
    with suppress(ToolkitError):
        set_solver_options(project)
        project.settimeparam(EN.EN_DURATION, DAY)
        project.openH()
        project.initH(EN.EN_NOSAVE)
        lost, step_s = np.zeros(len(project.nodes)), 1
        while step_s:
            project.runH()
            flows = [project.getnodevalues(key) for key in (EN.EN_EMITTERFLOW, EN.EN_LEAKAGEFLOW)]
            step_s = project.nextH()
            lost += step_s * np.maximum(flows, 0.0).sum(axis=0)
        return dict(zip(project.nodes, (lost * project.m3s / DAY).tolist(), strict=True))
    return {}
