"""How many pumps of a station run: as a schedule says, or by the level of a tank."""

import math
from bisect import bisect_right

from dispatch.audit.wear import past_flips
from dispatch.balance.layout import Layout
from dispatch.problem import Problem
from dispatch.schedule import Switch

# Shares of the range above the reserve, for a station that has no rule of its own.
ON_BELOW, OFF_ABOVE = 0.4, 0.9
# Shares of a suction tank's range at which its low-level switch trips, and lets go.
TRIP, RESET = 0.02, 0.1


class Station:
    def __init__(self, problem: Problem, layout: Layout, name: str, orders: list[Switch]) -> None:
        site, self.name, self._orders = problem.site, name, orders
        self._times = [order.at_s for order in orders]
        self._pump, self._wear = site.pumps[name], site.wear(name)
        self._duties, self._outages = self._pump.duties(), problem.outages(name)
        self._running = problem.state.running(name) or 0
        self._forced_s, self._least = problem.forced(name)
        self.told: list[Switch] = []
        # The volumes at which its own control acts, so that a step can end there.
        self.marks: list[tuple[str, float]] = []
        if not orders:
            self._set_up_rule(problem, layout)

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
        flips = [past_flips(problem, self.name, unit + 1) for unit in units]
        self._since = [each[-1].at_s if each else -math.inf for each in flips]
        room = min(
            (layout.mains[n].capacity for n in route.arcs if n != self.name), default=math.inf
        )
        self._duties = {m: d for m, d in self._duties.items() if d[0] <= room} or self._duties

        rule = self._pump.rule
        self._tank = rule.tank if rule else layout.first_tank(self._pump.end)
        self._bands: list[tuple[float, float]] = []
        if self._tank:
            tank, reserve = site.tanks[self._tank], site.reserve_level(self._tank)
            usual = [
                reserve + share * (tank.max_level - reserve) for share in (ON_BELOW, OFF_ABOVE)
            ]
            on, off = (rule.on_below, rule.off_above) if rule else usual
            # Each further pump helps out lower down, and the last still starts above the reserve.
            stage = (on - (reserve if reserve < on else tank.min_level)) / (len(units) + 1)
            for unit in units:
                low, high = tank.volume_at([on - unit * stage, off - unit * stage]).tolist()
                self._bands.append((low, high))
                self.marks += [(self._tank, low), (self._tank, high)]
            self._brim = float(tank.volume_at(tank.max_level)) - 1e-6

        self._suction = None
        if route.origin in site.tanks:
            tank = site.tanks[route.origin]
            trip, reset = (
                float(tank.volume_at(tank.min_level)) + share * tank.capacity
                for share in (TRIP, RESET)
            )
            self._suction = (route.origin, trip, reset)
            self.marks += [(route.origin, trip), (route.origin, reset)]

    def _by_rule(self, at_s: float, volumes: dict[str, float]) -> int:
        if self._tank is None or volumes[self._tank] >= self._brim:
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
