"""What the search may choose: the links that get levels, their tanks, and the range of levels."""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import compress, product
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from dispatch.graph import adjacency, reachable
from dispatch.inp import controls
from dispatch.inp.toolkit import Project
from dispatch.interlocks import Interlocks, interlocked_with
from dispatch.plan import Violation
from dispatch.problem import Problem
from dispatch.schedule import running_at
from dispatch.search.survey import survey
from dispatch.search.triggers.periods import TariffPeriods
from dispatch.series import Array
from dispatch.simulation.epanet.districts import partition
from dispatch.simulation.epanet.steady import Steady
from dispatch.simulation.mass_balance.local_control import station_triggers
from dispatch.site.layout import Layout
from dispatch.site.triggers import Triggers
from dispatch.trace import Trace
from dispatch.units import DAY

# Shares of a tank's range. A pump must start before its tank is empty, and its deadband must be
# wider than the ripple on the water.
ABOVE_FLOOR, DEADBAND, WIDEST_DEADBAND = 0.05, 0.03, 0.25
WIDEST_FOR_STARTS = 0.4
# A pump that feeds several tanks watches so many. Those beside its own start it only when low.
MOST_TANKS, FIRST_LOW, LOW_DEADBAND = 3, 0.06, 0.35
# Levels keep this far from the reserve and the top, for a biased sensor and a late switch.
SENSOR_MARGIN_M = 0.07
# A shift is a normal deviate, whose size lies between these shares of the range of levels.
# Levels that have been explored already get only fine moves.
SMALLEST_MOVE, FINE_MOVE, LARGEST_MOVE = 0.01, 0.15, 0.6
LEAD_H = 3  # how long before a tank is too low its levels are raised, on average
MANY_TANKS = 3
_SIDES = (1, 1), (1, 0), (0, 1)  # a shift moves the on level, the off level or both
# The limits that higher levels may mend, and those that a wider deadband may.
NEED_WATER = ("reserve", "end_level", "empty", "min_pressure", "no_pressure", "supply", "demand")
NEED_DEADBAND = ("max_starts", "min_run", "min_rest")


class TriggeredLink(NamedTuple):
    name: str
    tanks: list[str]  # that it may watch, the likeliest first
    present: Triggers | None  # its levels under local control, if it has any
    is_last_resort: bool = False  # it draws on an emergency supply, so it keeps the lowest levels


class Candidate(NamedTuple):
    tanks: tuple[str, ...]  # by link
    shares: Array  # by link, period, and on or off: 0 is the lowest level allowed, 1 the highest
    lows: Array  # by link: the share at which each of its other tanks starts it

    @property
    def has_many_tanks(self) -> bool:
        return len(set(self.tanks)) >= MANY_TANKS

    def changed_tanks(self, other: "Candidate") -> list[str]:
        """Those whose links have other levels there."""
        moved = (self.shares != other.shares).any(axis=(1, 2)) | (self.lows != other.lows)
        return list(dict.fromkeys(compress(self.tanks, moved)))

    def spliced(self, other: "Candidate", tanks: Collection[str]) -> "Candidate":
        """With the other's levels for the links that both have on one of these tanks."""
        taken = [a == b and a in tanks for a, b in zip(self.tanks, other.tanks, strict=True)]
        shares = np.where(np.reshape(taken, (-1, 1, 1)), other.shares, self.shares)
        return Candidate(self.tanks, shares, np.where(taken, other.lows, self.lows))

    def is_like(self, other: "Candidate") -> bool:
        moved = max(np.abs(self.shares - other.shares).max(), np.abs(self.lows - other.lows).max())
        return self.tanks == other.tanks and bool(moved < 1e-3)

    def towards(self, other: "Candidate", share: float) -> "Candidate":
        shares = self.shares + share * (other.shares - self.shares)
        return Candidate(self.tanks, shares, self.lows + share * (other.lows - self.lows))


class LevelSpace:
    def __init__(self, problem: Problem, baseline: Trace, periods: TariffPeriods) -> None:
        self._problem, self._periods, site = problem, periods, problem.site
        links = _network_links(problem, baseline) if site.network else _stations(problem)
        self.unit_m = 1.0
        if site.network:
            with Project(site.network) as project:
                self.unit_m = project.metres

        middles = (baseline.times[:-1] + baseline.times[1:]) / 2
        running = {n: running_at(each, middles) for n, each in baseline.schedule.switches.items()}
        # A duty pump comes before its standby.
        self.links = sorted(links, key=lambda link: -baseline.total(running[link.name]))
        self._is_idle = np.array([not running[link.name].any() for link in self.links], bool)
        energy = np.array([baseline.total(each) for each in baseline.power.values()])
        shares = dict(zip(baseline.power, energy / (energy.mean() or 1.0), strict=True))
        weights = np.sqrt([0.1 + shares.get(link.name, 1.0) for link in self.links])
        self._link_odds = weights / weights.sum()
        self._cheapest = np.array(periods.prices) == min(periods.prices)
        # Most moves are made where most can be saved: on large pumps, in long, expensive periods.
        seconds = np.diff(periods.starts, append=periods.starts[0] + DAY)
        self.cheapest_share = _cheapest_share(np.array(periods.prices), seconds)
        self._stakes = np.sqrt(seconds * np.abs(periods.prices)) + 1e-12
        self._ranges = {tank: self._range(tank) for link in self.links for tank in link.tanks}
        self._deadbands = {tank: self._least_deadband(tank, baseline) for tank in self._ranges}
        # The share below which no pump waits for a tank. The search raises it as a safety stock.
        self.floors = dict.fromkeys(self._ranges, 0.0)

    def triggers(self, candidate: Candidate) -> dict[str, Triggers]:
        site, found = self._problem.site, {}
        for link, tank, shares, low in zip(self.links, *candidate, strict=True):
            by_period = zip(self._periods.starts, shares.tolist(), strict=True)
            periods = [(start, *self._levels(tank, *both)) for start, both in by_period]
            others = [
                (n, *self._levels(n, low, low + LOW_DEADBAND)) for n in link.tanks if n != tank
            ]
            found[link.name] = Triggers.of(tank, periods, others)
            # In a mass-balance model no station follows another, so each needs the levels.
            tied = {} if site.network else interlocked_with(site, link.name)
            found |= {name: found[link.name] for name in tied if not tied[name]}
        return {name: found[name] for name in site.switched if name in found}

    def starting_points(self) -> Iterator[Candidate]:
        """The present levels, and then the usual advice: fill up before the price rises."""
        tanks, prices = tuple(link.tanks[0] for link in self.links), np.array(self._periods.prices)
        behind = np.array([tanks[:n].count(tank) for n, tank in enumerate(tanks)])
        fills = np.where(prices < np.roll(prices, -1), 0.5, 0.0)
        fills[self._cheapest] = 1.0

        def advice(lowest: float, lag: float) -> Array:
            """Each further pump of a tank starts lower, and an idle one stays the last resort."""
            lags = np.where(self._is_idle & (behind > 0), 0.0, lag**behind)
            on = (lowest + (0.85 - lowest) * fills) * lags[:, None]
            return np.stack([on, on + 0.2], axis=-1)

        shares = advice(0.6, 0.7)
        for n, (link, tank) in enumerate(zip(self.links, tanks, strict=True)):
            if link.present:
                low, high = self._ranges[tank]
                now = [
                    (p.on_below, p.off_above) for p in map(link.present.at, self._periods.starts)
                ]
                shares[n] = (np.array(now) - low) / (high - low)
        yield self._within_range(tanks, shares)
        lags = (0.9, 0.3) if behind.any() else (1.0,)
        for lag, lowest in product(lags, (0.4, 0.15, 0.7)):
            yield self._within_range(tanks, advice(lowest, lag))

    def above_floors(self, candidate: Candidate) -> Candidate:
        return self._within_range(*candidate)

    def random_point(self, rng: Generator) -> Candidate:
        """The cheapest period fills the tanks. Elsewhere, good levels often lie at a bound."""
        tanks = tuple(each.tanks[rng.integers(len(each.tanks))] for each in self.links)
        on = rng.uniform(-0.2, 0.6, (len(self.links), len(self._cheapest))).clip(0)
        shares = np.stack([on, on + rng.uniform(-0.6, 1.0, on.shape)], axis=-1)
        if not self._cheapest.all():
            shares[:, self._cheapest] = 1.0
        return self._within_range(tanks, shares)

    def neighbour(
        self,
        candidate: Candidate,
        rng: Generator,
        largest: float,
        explores: bool,
        failures: Sequence[Violation],
    ) -> Candidate:
        """Shift a few blocks of levels, since one level alone often changes nothing.

        If there are `failures`, half of the candidates try to mend them instead.
        A descent that `explores` sees one day, which cannot show what keeps other days safe. So it
        leaves the cheapest period and the low levels alone.
        """
        tanks, shares, lows = list(candidate.tanks), candidate.shares.copy(), candidate.lows.copy()
        stakes = self._stakes * ~(self._cheapest & explores & ~self._cheapest.all())
        odds, every = stakes / stakes.sum(), list(range(len(self.links)))
        mendable = {v.asset: v for v in failures if v.limit in (*NEED_WATER, *NEED_DEADBAND)}
        at_once = len(set(tanks)) // 2 if candidate.has_many_tanks and not explores else 1
        if mendable and rng.random() < 0.5:
            for n in rng.permutation(len(mendable))[: 2 * at_once - 1]:
                self._mend(list(mendable.values())[n], tanks, shares, lows, rng)
            return self._within_range(candidate.tanks, shares, candidate.lows if explores else lows)
        for _ in range(rng.geometric(0.5, rng.integers(at_once) + 1).sum()):
            link, period = rng.choice(every, p=self._link_odds), rng.choice(len(odds), p=odds)
            shift = _shift(rng, largest)
            choices, chance = self.links[link].tanks, rng.random()
            if len(choices) > 1 and chance < 0.03:
                tanks[link] = choices[rng.integers(len(choices))]
            elif len(choices) > 1 and chance < 0.2 and not explores:
                lows[link] += shift
            else:
                groups = [link], [n for n in every if tanks[n] == tanks[link]], every
                links = groups[rng.choice(3, p=[0.7, 0.2, 0.1])]
                periods = np.flatnonzero(odds).tolist() if rng.random() < 0.1 else [period]
                shares[np.ix_(links, periods)] += shift * np.array(_SIDES[rng.integers(3)])
        return self._within_range(tuple(tanks), shares, lows)

    def _mend(
        self, failure: Violation, tanks: list[str], shares: Array, lows: Array, rng: Generator
    ) -> None:
        """Widen a pump's deadband, or raise a tank's levels in the hours before it was low."""
        names, shift = [link.name for link in self.links], abs(_shift(rng, LARGEST_MOVE))
        hours = np.linspace(0, rng.exponential(LEAD_H), 12).tolist()
        periods = list({self._period_at(failure.time - timedelta(hours=h + 0.01)) for h in hours})
        if failure.limit in NEED_DEADBAND:
            if failure.asset in names:  # any start of the day may be the one too many
                widened = rng.random(shares.shape[1:]) < 0.5
                shares[names.index(failure.asset)] += (shift + DEADBAND) * widened * [-1, 1]
            return
        watching = [n for n, link in enumerate(self.links) if failure.asset in link.tanks]
        link = rng.choice(watching or len(names))
        if tanks[link] == failure.asset:
            low, high = self._ranges[failure.asset]
            shift += rng.random() * failure.amount / (high - low) * (failure.unit == "m")
        elif watching and rng.random() < 0.5:
            lows[link] += shift
            return
        elif not watching and rng.random() < 0.5:  # it may be a pump that takes the water away
            shift = -shift
        shares[link, periods] += shift * np.array(_SIDES[rng.integers(3)])

    def _period_at(self, time: datetime) -> int:
        local, starts = time.astimezone(self._problem.site.zone_info), self._periods.starts
        return (bisect_right(starts, 60 * (60 * local.hour + local.minute)) - 1) % len(starts)

    def _within_range(
        self, tanks: tuple[str, ...], shares: Array, lows: Array | None = None
    ) -> Candidate:
        least = np.array([self._deadbands[tank] for tank in tanks])[:, None]
        floors = np.array([self.floors[tank] for tank in tanks])[:, None]
        on = shares[..., 0].clip(floors, 1 - least)
        shares = np.stack([on, shares[..., 1].clip(on + least, 1)], axis=-1)
        last = np.array([link.is_last_resort for link in self.links])
        shares[last] = 0.0, LOW_DEADBAND
        lowest = [
            max((self.floors[n] for n in link.tanks if n != tank), default=0.0)
            for link, tank in zip(self.links, tanks, strict=True)
        ]
        lows = np.full(len(tanks), FIRST_LOW) if lows is None else lows
        return Candidate(tanks, shares, lows.clip(np.where(last, 0.0, lowest), 0.5))

    def _least_deadband(self, tank: str, baseline: Trace) -> float:
        """As a share: enough for a pump's minimum run time, and for its starts in a day."""
        site, (low, high) = self._problem.site.with_default_wear(), self._ranges[tank]
        wear = [site.wear(link.name) for link in self.links if tank in link.tanks]
        rates = np.diff(baseline.levels[tank]) / np.diff(baseline.times) / (high - low)
        rise, fall = (float(np.median(r[r > 0])) if (r > 0).any() else 0.0 for r in (rates, -rates))
        least = min(rise * max(each.min_run for each in wear), WIDEST_DEADBAND)
        if rise and (starts := [each.max_starts for each in wear if each.max_starts]):
            cycles = max(min(starts) - 1, 1)  # a change of period may take a start too
            least = max(least, DAY / cycles * rise * fall / (rise + fall))
        return float(np.clip(least, DEADBAND, WIDEST_FOR_STARTS))

    def _levels(self, tank: str, *shares: float) -> tuple[float, float]:
        """In whole hundredths of the site's unit, as they will be typed in."""
        low, high = self._ranges[tank]
        on, off = (round(100 * (low + share * (high - low)) / self.unit_m) for share in shares)
        return min(on, off - 1) / 100 * self.unit_m, off / 100 * self.unit_m

    def _range(self, name: str) -> tuple[float, float]:
        """No pump waits for its tank to fall into the reserve."""
        tank, (low, high) = self._problem.site.tanks[name], self._problem.working_levels(name)
        height = max(tank.max_level - tank.min_level, 0.01)
        margin = min(SENSOR_MARGIN_M, height / 4)
        low = max(low + margin, tank.min_level + ABOVE_FLOOR * height)
        high = min(high, tank.max_level - margin)
        return min(low, high - DEADBAND * height), high


def _shift(rng: Generator, largest: float) -> float:
    return float(rng.normal() * SMALLEST_MOVE * (largest / SMALLEST_MOVE) ** rng.random())


def _cheapest_share(prices: Array, seconds: ArrayLike) -> float:
    """The lowest price as a share of the mean."""
    mean = np.average(prices, weights=np.asarray(seconds))
    return float(max(prices.min(), 0.0) / mean) if mean > 0 else 0.0


def _stations(problem: Problem) -> Iterator[TriggeredLink]:
    site, layout = problem.site, Layout(problem.site)
    followers = Interlocks(problem).followers
    for place, name in enumerate(site.pumps):
        follows = place in followers and not followers[place].inverted
        if not follows and (present := station_triggers(layout, name)):
            yield TriggeredLink(name, [present.tank], present)


def _network_links(problem: Problem, baseline: Trace) -> Iterator[TriggeredLink]:
    """Each pump or valve that fills a tank. One that watches a tank keeps that sensor."""
    site, steady = problem.site, Steady(problem)
    with steady.project:
        found = survey(steady, baseline)
    assert site.network
    with Project(site.network) as project:
        present = _present_levels(project) | site.local_control
        districts = list(map(set, partition(project, site)))
        ruled = [set(map(project.getlinkid, each)) for each in controls.ruled_together(project)]
        joined = adjacency(
            (e for n, e in project.ends.items() if n not in site.switched), directed=False
        )
    spare = {meter.name for meter in problem.envelope.emergency if meter.kind == "source"}
    tanks, links = list(site.tanks), {}
    for asset in found.free:
        name = site.switched[asset]
        if name in present:
            watched = [present[name].tank, *present[name].low_levels]
            links[name] = TriggeredLink(name, watched, present[name])
        elif asset in found.fills:
            filled = tanks[found.fills[asset]]
            # A booster inside a district takes water from the district's other tanks.
            part = next(each for each in districts if filled in each)
            is_booster = site.links[name].start in part and site.links[name].end in part
            beside = [] if is_booster else [n for n in tanks if n in part and n != filled]
            beside.sort(key=lambda tank: not found.reaches[asset, tanks.index(tank)])
            links[name] = TriggeredLink(name, [filled, *beside][:MOST_TANKS], None)
    for name, link in links.items():
        feeds = reachable([site.links[name].start], joined).keys() & {*site.sources, *site.tanks}
        links[name] = link._replace(is_last_resort=bool(feeds) and feeds <= spare)
    # A rule of the file goes as a whole, so it stays if one of its links cannot have levels.
    while True:
        leaders = {link: name for name in links for link in (name, *interlocked_with(site, name))}
        kept = {leaders.get(link) for each in ruled if each - leaders.keys() for link in each}
        if not kept & links.keys():
            return iter(links.values())
        links = {name: link for name, link in links.items() if name not in kept}


def _present_levels(project: Project) -> dict[str, Triggers]:
    """Of each link that the file starts below one level of a tank, and stops above another."""
    levels = {(link, tank, on): m for link, tank, on, m in controls.level_switches(project)}
    return {
        project.getlinkid(link): Triggers.of(project.getnodeid(tank), [(0, level, off)])
        for (link, tank, is_on), level in levels.items()
        if is_on and (off := levels.get((link, tank, False))) is not None
    }
