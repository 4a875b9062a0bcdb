"""Keeping a schedule within a site's interlocks.

Links that go together or opposite form a group. The search chooses only for one link of each group,
its leader, and the others follow. Assets go by their place in `site.switched`.
"""

from itertools import combinations
from typing import NamedTuple

from dispatch.problem import Problem
from dispatch.schedule import OFF, ON, Schedule, Setting, Switch, in_force, setting_of, tidy
from dispatch.site.schema import Site


class Follower(NamedTuple):
    leader: int
    inverted: bool  # it is on while its leader is off


def interlocked_with(site: Site, name: str) -> dict[str, bool]:
    """The links whose state follows from this one's, and whether each is the opposite."""
    group, reached = {name: False}, [name]
    for link in reached:
        for each in site.interlocks:
            if link in each.links and each.rule in ("together", "opposite"):
                new = [other for other in each.links if other not in group]
                group |= dict.fromkeys(new, group[link] != (each.rule == "opposite"))
                reached += new
    del group[name]
    return group


def excluded_by(site: Site, name: str) -> list[str]:
    """The links that must be off while this one is on."""
    groups = (each.links for each in site.interlocks if each.rule == "exclusive")
    return [other for links in groups if name in links for other in links if other != name]


class Interlocks:
    def __init__(self, problem: Problem) -> None:
        site, self._problem = problem.site, problem
        self._names, self._outages = site.switched, list(map(problem.outages, site.switched))
        place = self._names.index
        self.followers: dict[int, Follower] = {}
        for name in sorted(self._names, key=self._unfit_to_lead):
            if place(name) not in self.followers:
                for other, inverted in interlocked_with(site, name).items():
                    # A pump must not stop because its partner is out of service.
                    is_free = other in site.pumps and problem.outages(name)
                    if not is_free and self._unfit_to_lead(other) > self._unfit_to_lead(name):
                        self.followers.setdefault(place(other), Follower(place(name), inverted))
        self._exclusive = [
            (place(first), place(second))
            for each in site.interlocks
            if each.rule == "exclusive"
            for first, second in combinations(sorted(each.links, key=self._unfit_to_lead), 2)
        ]
        self._members = sorted(
            {asset for pair in self._exclusive for asset in pair}
            | {asset for f, each in self.followers.items() for asset in (f, each.leader)}
        )

    def apply(self, settings: tuple[Setting, ...], at_s: float) -> tuple[Setting, ...]:
        """The nearest settings that keep the interlocks. Of two exclusive links, one stays on."""
        if not self._members:
            return settings
        kept = self._followed(list(settings), at_s)
        for first, second in self._exclusive:
            if kept[first].running and kept[second].running:
                leader, inverted = self.followers.get(second, (second, False))
                kept[leader] = self._on(leader) if inverted else OFF
                kept = self._followed(kept, at_s)
        return tuple(kept)

    def enforce(self, schedule: Schedule) -> Schedule:
        """The same for a schedule of every switched asset."""
        if not self._members:
            return schedule
        timelines = [schedule.switches[name] for name in self._names]
        changes = {switch.at_s for asset in self._members for switch in timelines[asset]}
        changes |= {round(t) for a in self._members for span in self._outages[a] for t in span[:2]}
        times = sorted(at_s for at_s in changes if at_s < self._problem.seconds)
        kept = [self.apply(tuple(setting_of(in_force(t, s)) for t in timelines), s) for s in times]
        for asset in self._members:
            timelines[asset] = tidy(Switch(s, *k[asset]) for s, k in zip(times, kept, strict=True))
        return Schedule(dict(zip(self._names, timelines, strict=True)))

    def _followed(self, settings: list[Setting], at_s: float) -> list[Setting]:
        for asset, (leader, inverted) in self.followers.items():
            is_out = any(round(a) <= at_s < round(b) for a, b, _ in self._outages[asset])
            is_on = bool(settings[leader].running) != inverted and not is_out
            settings[asset] = self._on(asset) if is_on else OFF
        return settings

    def _on(self, asset: int) -> Setting:
        name, envelope = self._names[asset], self._problem.envelope
        if name in envelope.settings:
            return envelope.choices(name)[-1]
        pump = self._problem.site.pumps.get(name)
        speed = max(pump.speeds or [1.0]) if pump else 1.0
        return ON if speed == 1 else Setting(1, speed)

    def _unfit_to_lead(self, name: str) -> tuple[bool, bool, bool, int]:
        """A pump leads if there is one: best one that is forced on, then one that is in service."""
        problem = self._problem
        is_free = name not in problem.state.forced
        is_valve = name not in problem.site.pumps
        return is_valve, is_free, bool(problem.outages(name)), self._names.index(name)
