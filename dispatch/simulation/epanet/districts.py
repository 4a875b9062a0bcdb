"""The demand zones of an .inp site: the parts into which its pumps and valves cut it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from dispatch.clock import pattern_steps
from dispatch.errors import InputError
from dispatch.inp.text import rows
from dispatch.inp.toolkit import EN, Project
from dispatch.series import Steps
from dispatch.site.operation import Pattern
from dispatch.site.schema import Site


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

    def demand(self, site: Site, start: datetime, seconds: float) -> Steps:
        """What the file says that its junctions draw together."""
        parts = [(flow, pattern_steps(site, each, start, seconds)) for flow, each in self.demands]
        if not parts:
            return Steps.constant(0.0)
        times = parts[0][1].times  # a file's patterns share one step
        return Steps(times, np.sum([flow * steps.values for flow, steps in parts], axis=0))


def districts(site: Site) -> dict[str, District]:
    """Each that has a tank or a demand, named by its tanks, or else by its first junction."""
    assert site.network
    with Project(site.network) as project:
        return districts_in(project, site)


def districts_in(project: Project, site: Site) -> dict[str, District]:
    """The same, of a network that is open and still has its own demands."""
    ends = project.ends
    cuts = {*site.switched, *(n for n, both in ends.items() if site.sources.keys() & both)}
    nodes = [node for node in project.nodes if node not in site.sources]
    parts = _parts(nodes, [both for name, both in ends.items() if name not in cuts])
    boundary = {name: both for name, both in ends.items() if name in cuts}
    found = [_district(project, site, part, boundary) for part in parts]
    return {each.name: each for each in found if each.tanks or each.demands}


def unsolved(network: Path, said: str) -> InputError:
    """Where EPANET cannot solve a network, the usual cause is a part that is joined to nothing."""
    with Project(network) as project:
        junctions = project.nodes_of(EN.EN_JUNCTION)
        parts = _parts(list(project.nodes), project.ends.values())
        first = next((part[0] for part in parts if all(n in junctions for n in part)), None)
        lines = (n for n, words in rows(project.text.content, "[JUNC") if words[0] == first)
    cause = f"; no link joins junction {first} to a tank or a reservoir" if first else ""
    return InputError(said + cause, network, next(lines, None))


def _parts(nodes: list[str], links: Iterable[tuple[str, str]]) -> list[list[str]]:
    neighbours = defaultdict(list)
    for start, end in links:
        neighbours[start].append(end)
        neighbours[end].append(start)
    parts, seen = [], set()
    for first in nodes:
        if first not in seen:
            part = [first]
            seen.add(first)
            for node in part:
                onward = [each for each in dict.fromkeys(neighbours[node]) if each not in seen]
                part += onward
                seen.update(onward)
            parts.append(part)
    return parts


def _district(
    project: Project, site: Site, nodes: list[str], cuts: dict[str, tuple[str, str]]
) -> District:
    tanks = sorted(node for node in nodes if node in site.tanks)
    junctions, inside = [node for node in nodes if node not in site.tanks], set(nodes)
    senses = {link: (end in inside) - (start in inside) for link, (start, end) in cuts.items()}
    boundary = {link: sense for link, sense in senses.items() if sense}
    name = "+".join(tanks) or junctions[0]
    return District(name, junctions, tanks, boundary, _demands(project, junctions))


def _demands(project: Project, junctions: list[str]) -> list[tuple[float, Pattern]]:
    default, flows = int(project.getoption(EN.EN_DEMANDPATTERN)), defaultdict[int, float](float)
    for node in map(project.nodes.__getitem__, junctions):
        for kind in range(1, project.getnumdemands(node) + 1):
            pattern = project.getdemandpattern(node, kind) or default
            flows[pattern] += project.getbasedemand(node, kind)
    scale = project.m3s * project.getoption(EN.EN_DEMANDMULT)
    return [(scale * flow, _pattern(project, index)) for index, flow in flows.items() if flow]


def _pattern(project: Project, index: int) -> Pattern:
    return Pattern.model_construct(
        values=project.pattern(index) if index else [1.0],
        step=float(project.gettimeparam(EN.EN_PATTERNSTEP)),
        shift=float(project.gettimeparam(EN.EN_PATTERNSTART)),
    )
