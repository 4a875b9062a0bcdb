"""Local control in a mass-balance model, for whatever a schedule leaves out.

A `Station` starts and stops its pumps by the level of a tank. `FlowControl` sets the other flows as
an operator with no plan would: it keeps the tanks filled from the cheapest water, at any hour.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterator

from dispatch.clock import daily_steps
from dispatch.evaluation.wear import past_transitions
from dispatch.problem import Problem
from dispatch.schedule import Switch
from dispatch.site.layout import Layout, Route
from dispatch.site.schema import Site
from dispatch.site.triggers import TriggerPeriod, Triggers
from dispatch.units import DAY, HOUR

# Shares of the range above the reserve, for a station that has no rule of its own.
ON_BELOW, OFF_ABOVE = 0.4, 0.9
# Shares of a suction tank's range at which its low-level switch trips, and lets go.
TRIP, RESET = 0.02, 0.1


def station_triggers(layout: Layout, name: str) -> Triggers | None:
    """The levels that a station runs by: its stated ones, or else the usual ones for its tank."""
    site = layout.site
    if name in site.local_control:
        return site.local_control[name]
    if rule := site.pumps[name].rule:
        tank, on, off = rule.tank, rule.on_below, rule.off_above
    elif tank := layout.first_tank(site.pumps[name].end) or "":
        reserve, top = site.reserve_level(tank), site.tanks[tank].max_level
        on, off = (reserve + share * (top - reserve) for share in (ON_BELOW, OFF_ABOVE))
    else:
        return None
    return Triggers.of(tank, [(0, on, off)])


def staged(site: Site, name: str, tank: str, period: TriggerPeriod) -> list[tuple[float, float]]:
    """The levels of each pump of a station. Each starts lower, and the last above the reserve."""
    on, off, count = period.on_below, period.off_above, site.pumps[name].count
    reserve = site.reserve_level(tank)
    stage = (on - (reserve if reserve < on else site.tanks[tank].min_level)) / (count + 1)
    return [(on - unit * stage, off - unit * stage) for unit in range(count)]


class Station:
    def __init__(self, problem: Problem, layout: Layout, name: str, orders: list[Switch]) -> None:
        site, self.name, self._orders = problem.site, name, orders
        self._times = [order.at_s for order in orders]
        self._pump, self._wear = site.pumps[name], site.wear(name)
        self._duties, self._outages = self._pump.duties(), problem.outages(name)
        self._running = problem.state.running(name) or 0
        self._forced_s, self._least = problem.forced(name)
        self.told: list[Switch] = []
        # When its levels change, in seconds from the start, and each pump's two volumes from then.
        self.changes: list[float] = []
        self._periods: list[list[tuple[float, float]]] = []
        self._bands: list[tuple[float, float]] = []
        self._tank: str | None = None
        self._suction: tuple[str, float, float] | None = None
        if not orders:
            self._set_up_rule(problem, layout)

    @property
    def marks(self) -> list[tuple[str, float]]:
        """The volumes at which local control acts now, so that a step can end there."""
        marks = [(self._tank or "", volume) for band in self._bands for volume in band]
        if self._suction:
            marks += [(self._suction[0], volume) for volume in self._suction[1:]]
        return marks

    def duty(self, at_s: float, volumes: dict[str, float]) -> tuple[float, float]:
        """Its flow and power from now on."""
        if self._orders:
            order = self._orders[max(bisect_right(self._times, at_s) - 1, 0)]
            wanted, speed = order.running, order.setting
        else:
            least = self._least if at_s < self._forced_s else 0
            wanted, speed = max(self._by_rule(at_s, volumes), least), None
        count = self._pump.count
        out = [out or count for begins, ends, out in self._outages if begins <= at_s < ends]
        mode = self._mode(min(wanted, count - max(out, default=0)), speed)
        if not self._orders:
            for unit in range(*sorted((self._running, mode[0]))):
                self._since[unit] = at_s
        self._running = mode[0]
        if not self.told or (self.told[-1].running, self.told[-1].setting) != mode:
            self.told.append(Switch(round(at_s), *mode))
        return self._duties.get(mode, (0.0, 0.0))

    def _mode(self, running: int, speed: float | None) -> tuple[int, float | None]:
        """The stated mode that is nearest to what is asked. With no speed, the fastest."""
        if (running, speed) in self._duties:
            return running, speed
        modes = [mode for mode in self._duties if mode[0] <= running]
        return max(
            modes,
            key=lambda m: (m[0], -abs((m[1] or 1) - speed) if speed else self._duties[m][0]),
            default=(0, None),
        )

    def _set_up_rule(self, problem: Problem, layout: Layout) -> None:
        site, route, units = problem.site, layout.routes[self.name], range(self._pump.count)
        changes = [past_transitions(problem, self.name, unit + 1) for unit in units]
        self._since = [each[-1].at_s if each else -math.inf for each in changes]
        room = min(
            (layout.mains[n].capacity for n in route.arcs if n != self.name), default=math.inf
        )
        self._duties = {m: d for m, d in self._duties.items() if d[0] <= room} or self._duties

        if triggers := station_triggers(layout, self.name):
            self._tank, start = triggers.tank, problem.state.time
            tank = site.tanks[self._tank]
            spans = triggers.spans()
            bands = [
                [
                    tuple(tank.volume_at(levels).tolist())
                    for levels in staged(site, self.name, self._tank, period)
                ]
                for period, _ in spans
            ]
            steps = daily_steps(site, [period.start for period, _ in spans], start, problem.seconds)
            self.changes = (steps.times - start.timestamp()).tolist()
            self._periods = [bands[int(place)] for place in steps.values]
            self._bands = bands[0]
            self._top = float(tank.volume_at(tank.max_level)) - 1e-6

        if route.origin in site.tanks:
            tank = site.tanks[route.origin]
            trip, reset = (
                float(tank.volume_at(tank.min_level)) + share * tank.capacity
                for share in (TRIP, RESET)
            )
            self._suction = (route.origin, trip, reset)

    def _by_rule(self, at_s: float, volumes: dict[str, float]) -> int:
        if self._tank is None:
            return 0
        self._bands = self._periods[bisect_right(self.changes, at_s) - 1]
        if volumes[self._tank] >= self._top:
            return 0
        if self._suction:
            tank, trip, reset = self._suction
            if volumes[tank] <= (trip if self._running else reset):
                return 0
        volume, running = volumes[self._tank], 0
        for unit, (on_below, off_above) in enumerate(self._bands):
            lasted = at_s - self._since[unit]
            if unit < self._running:
                runs = volume < off_above or lasted < self._wear.min_run
            else:
                runs = volume <= on_below and lasted >= self._wear.min_rest
            running = unit + 1 if runs else running
        return running


# Shares of a tank's volume above its reserve.
GOAL, KEPT_BACK, SURPLUS_ABOVE = 0.8, 0.1, 0.88
# A main that runs across or back is only for helping a low tank from a well-filled one.
HELP_UP_TO, HELP_FROM = 0.3, 0.5
# A plant that may stop does so at the first, and starts again at the second.
STOP_ABOVE, START_BELOW = 0.95, 0.6
# Steps of uneven length make the means of periods differ by a little more than the ramp.
RAMP_USED = 0.9
CATCH_UP_S = 2 * HOUR


class FlowControl:
    def __init__(self, problem: Problem, layout: Layout, scheduled: Collection[str]) -> None:
        site = self._site = problem.site
        self._layout, self._treated = layout, dict(problem.state.flows)
        self.steers = [name for name in layout.steered() if name not in scheduled]
        self._range = {
            name: tank.volume_at([site.reserve_level(name), tank.max_level]).tolist()
            for name, tank in site.tanks.items()
        }
        # The route that a scheduled flow takes, or None if it is this operator's to set.
        self._ordered = {
            name: next((arc for arc in layout.stand_ins(name) if arc in scheduled), None)
            for name in layout.chosen
        }
        self._feeds = self._in_order()
        self._limits = self._flow_limits()
        self._after_plants = {
            route.destination for route, _, _ in self._feeds if route.arcs.keys() & site.plants
        }

    def orders(
        self,
        drawn: dict[str, float],
        scheduled: dict[str, float],
        volumes: dict[str, float],
        out_of_service: Collection[str],
        capacities: dict[str, float],
        since_s: float,
    ) -> dict[str, float]:
        """`drawn` is what zones and pumps take, and `since_s` the time since the last orders."""
        if not self.steers:
            return {}
        layout, self._volumes, self._out = self._layout, volumes, out_of_service
        self._net: dict[str | None, float] = defaultdict(float)
        self._flows: dict[str, float] = defaultdict(float)
        self._most = dict(capacities)
        for name, flow in drawn.items():
            self._send(layout.supplies.get(name) or layout.routes[name], flow)
        for name, order in self._ordered.items():
            self._send(layout.routes[name], scheduled[order] if order else 0.0)
        for name in self._site.plants:
            self._send_minimum(name, since_s)
        for route, goal, kept in self._feeds:
            self._send(
                route,
                self._throttled(route, min(self._wanted(route, goal), self._room(route, kept))),
            )
        self._pass_on_surplus()
        self._treated = {name: self._flows[name] for name in self._site.plants}
        return {name: round(self._flows[name], 9) for name in self.steers}

    def _in_order(self) -> list[tuple[Route, float, float]]:
        """The furthest tanks first, so that those before them know what they must pass on."""
        # The stated prices, since local control knows nothing of a storm or a price to come.
        site = self._site
        prices = {name: source.fee for name, source in site.sources.items()}
        prices |= {name: plant.price for name, plant in site.plants.items()}
        prices |= {name: pipe.cost for name, pipe in site.pipes.items()}
        for name, seller in (site.sources | site.plants).items():
            if seller.contract:
                prices[name] = prices.get(name, 0.0) + seller.contract.tiers[0].price
        layout, depth, feeds = self._layout, self._layout.depths(), []
        ways = [
            way for name, order in self._ordered.items() if not order for way in layout.ways(name)
        ]
        for route in (way for way in ways if way.destination in self._range):
            onwards = not layout.runs_back(route)
            shares = (GOAL, KEPT_BACK) if onwards else (HELP_UP_TO, HELP_FROM)
            for each in (route, *_from_other_sources(route, ways, self._site.sources)):
                price = sum(prices.get(name or "", 0.0) for name in (each.origin, *each.arcs))
                feeds.append(((onwards, -depth[route.destination], price), (each, *shares)))
        return [feed for _, feed in sorted(feeds, key=lambda each: each[0])]

    def _flow_limits(self) -> list[tuple[dict[str, float], float]]:
        """Weights and the most that their sum may be. A daily limit is spread over the day."""
        site = self._site
        limits = [({n: 1.0}, s.max_flow, s.daily_yield) for n, s in site.sources.items()]
        limits += [(each.flows, each.max_flow, each.max_daily) for each in site.limits.values()]
        flows = [(weights, flow) for weights, flow, _ in limits if flow is not None]
        return flows + [(weights, day / DAY) for weights, _, day in limits if day is not None]

    def _send_minimum(self, name: str, since_s: float) -> None:
        """Send what a plant must treat to its emptiest tanks, and note the most that it may."""
        plant, before = self._site.plants[name], self._treated.get(name)
        routes = [route for route, _, _ in self._feeds if name in route.arcs]
        routes.sort(key=lambda route: self._filled(route.destination))
        least, most = plant.min_flow, math.inf
        stops_above = STOP_ABOVE if before else START_BELOW
        if plant.may_stop and routes and self._filled(routes[0].destination) > stops_above:
            least = most = 0.0
        elif plant.ramp and before is not None:
            least = max(least, before - RAMP_USED * plant.ramp * since_s)
            most = max(least, before + RAMP_USED * plant.ramp * since_s)
        self._most[name] = min(most, self._most.get(name, math.inf))
        for route in routes:
            self._send(route, max(min(least - self._flows[name], self._room(route, 0.0)), 0.0))

    def _pass_on_surplus(self) -> None:
        """A plant cannot slow down at once, so its nearly full tank passes the water on."""
        for route, _, _ in self._feeds:
            if route.origin not in self._after_plants or self._net[route.origin] <= 0:
                continue
            if self._filled(route.origin) > SURPLUS_ABOVE > self._filled(route.destination):
                flow = min(self._net[route.origin], self._room(route, 0.0))
                self._send(route, self._throttled(route, flow))

    def _wanted(self, route: Route, goal: float) -> float:
        tank = route.destination or ""
        return (self._volume_at_share(tank, goal) - self._volumes[tank]) / CATCH_UP_S - self._net[
            tank
        ]

    def _room(self, route: Route, kept: float) -> float:
        """The most that can be added along a route."""
        if route.origin in self._out or any(name in self._out for name in route.arcs):
            return 0.0
        rooms = []
        if route.origin in self._range:
            rooms.append(
                (self._volumes[route.origin] - self._volume_at_share(route.origin, kept))
                / (HOUR / 2)
            )
        for name, sense in route.arcs.items():
            arc = self._layout.mains[name]
            most = min(arc.capacity, self._most.get(name, math.inf))
            rooms.append((most if sense > 0 or arc.two_way else 0.0) - sense * self._flows[name])
        for weights, most in self._limits:
            share = sum(w * route.arcs.get(n, n == route.origin) for n, w in weights.items())
            if share > 0:
                rooms.append((most - sum(w * self._flows[n] for n, w in weights.items())) / share)
        return min(rooms)

    def _throttled(self, route: Route, flow: float) -> float:
        """A valve cannot pass less than its minimum."""
        valves = (self._site.valves[name] for name in route.arcs if name in self._site.valves)
        least = max((valve.min_flow for valve in valves), default=0.0)
        return flow if flow >= least else 0.0

    def _send(self, route: Route, flow: float) -> None:
        self._net[route.origin] -= flow
        self._net[route.destination] += flow
        self._flows[route.origin or ""] += flow
        for name, sense in route.arcs.items():
            self._flows[name] += sense * flow

    def _volume_at_share(self, tank: str, share: float) -> float:
        low, high = self._range[tank]
        return float(low + share * (high - low))

    def _filled(self, tank: str | None) -> float:
        low, high = self._range[tank or ""]
        return float((self._volumes[tank or ""] - low) / ((high - low) or 1.0))


def _from_other_sources(
    feed: Route, ways: list[Route], sources: Collection[str]
) -> Iterator[Route]:
    """The same feed with another intake in place of its own, as where two lead to one plant."""
    for way in ways:
        relieved = {name for name, sense in way.arcs.items() if feed.arcs.get(name) == -sense}
        if way.destination == feed.origin and feed.origin in sources and relieved:
            arcs = {n: sense for n, sense in (way.arcs | feed.arcs).items() if n not in relieved}
            yield Route(way.origin, feed.destination, arcs)
