"""Deviations from the running plan: levels outside their deadband, and setpoints that are not met.

They are the feedback of the control loop. Each one is an event, which leads to a review of the
plan. An asset that fails to follow its setpoint is also recorded as a `Fault`, so that the next
plans do not rely on it.
"""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from dispatch.language import N_, english
from dispatch.plan import Event, Plan
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.controller_state import ControllerState, Fault
from services.dispatcher.orders import is_in_future
from services.dispatcher.setpoints import Setpoint, in_force
from services.dispatcher.topology import tanks_fed
from telemetry.estimates import readings_at
from telemetry.events import EventKind
from telemetry.twin import Twin
from telemetry.validation import PointValue

# Plans keep this share of a tank's range away from its reserve and its top, unless the site file
# sets `planning.margin`. It absorbs errors of the demand forecast.
DEFAULT_MARGIN = 0.05
# Five times the noise of a good level sensor.
MIN_DEADBAND_M = 0.05
# The time for a setpoint to be sent, obeyed and reported back.
RESPONSE_TIME_S = 180
# There may be no tag that shows a repair. So after this long, plans may use a failed asset again.
FAULT_RETRY_S = 4 * HOUR
# A plant that gives less than this share of its setpoint has lost capacity.
MIN_FLOW_SHARE = 0.85
# A pump that stops while its tank is this full was stopped by its high-level switch.
FULL_SHARE = 0.92


def margin(site: Site) -> float:
    return site.planning.margin if "margin" in site.planning.model_fields_set else DEFAULT_MARGIN


def deadband(site: Site, name: str) -> float:
    """How far a tank's level may be from its plan with no event, in metres: half of the margin."""
    tank = site.tanks[name]
    return max(margin(site) / 2 * (tank.max_level - tank.min_level), MIN_DEADBAND_M)


def level_deviations(
    site: Site, plan: Plan, twin: Twin, now: float, offsets: Mapping[str, float]
) -> list[Event]:
    """An event for each tank with |measured - planned level| > deadband + interpolation error."""
    events = []
    for name, off, error in _level_errors(site, plan, twin, now, offsets):
        if abs(off) > deadband(site, name) + error:
            words = (
                english("tank {tank} is {level} above its plan", tank=name, level=f"{off:.2f} m")
                if off > 0
                else english(
                    "tank {tank} is {level} below its plan", tank=name, level=f"{-off:.2f} m"
                )
            )
            events.append(Event(EventKind.LEVEL_DEVIATION, name, words))
    return events


def count_misses(
    site: Site, plan: Plan, twin: Twin, now: float, controller: ControllerState
) -> dict[str, int]:
    """For each tank, the reviews in a row that found it above (+) or below (−) its plan.

    Each review starts from the measured level again, so nothing else would show a lasting bias.
    """
    misses = dict(controller.misses)
    for name, off, error in _level_errors(site, plan, twin, now, controller.calibration.offsets):
        way, before = 1 if off > 0 else -1, misses.get(name, 0)
        if abs(off) > deadband(site, name) + error:
            misses[name] = before + way if before * way > 0 else way
        elif before * way < 0:
            del misses[name]
    return misses


def _level_errors(
    site: Site, plan: Plan, twin: Twin, now: float, offsets: Mapping[str, float]
) -> Iterator[tuple[str, float, float]]:
    """Each tank with its measured less its planned level, and the error of the interpolation.

    Estimated levels do not count, and nor do readings from before the plan began.
    """
    began = plan.start.timestamp()
    for name in sorted(site.tanks.keys() & plan.outcome.levels_m.keys()):
        level = readings_at(site, twin, now).usable(f"{name}.level")
        if level and level.time >= began + 1:
            planned, error = planned_level(plan, name, level.time - began)
            yield name, level.value - offsets.get(name, 0.0) - planned, error


def planned_level(plan: Plan, tank: str, at_s: float) -> tuple[float, float]:
    """A level by linear interpolation, and its error if a pump switches between the two samples."""
    times, levels = plan.outcome.times_s, plan.outcome.levels_m[tank]
    k = min(max(bisect_right(times, at_s) - 1, 0), len(times) - 2)
    near = range(max(k - 1, 0), min(k + 2, len(times) - 1))
    slopes = {n: (levels[n + 1] - levels[n]) / (times[n + 1] - times[n]) for n in near}
    passed = min(at_s, times[-1]) - times[k]
    bend = max(abs(slope - slopes[k]) for slope in slopes.values())
    return levels[k] + slopes[k] * passed, bend * min(passed, times[k + 1] - times[k] - passed)


class Compliance:
    """A comparison of each setpoint in force with what the plant reports.

    The results are `events`, `faults` and `non_compliant`. The last two replace those of the
    controller state when the next plan is adopted. Each missed setpoint triggers one re-plan.
    """

    def __init__(self, site: Site, controller: ControllerState, twin: Twin, now: float) -> None:
        self._site, self._controller, self._twin, self._now = site, controller, twin, now
        self.events: list[Event] = []
        self.faults = dict(controller.faults)
        self.non_compliant: list[str] = []
        self._clear_faults()
        moment = datetime.fromtimestamp(min(twin.time, now), UTC)
        for asset, setpoint in in_force(controller.setpoints, moment).items():
            if setpoint.action == "flow":
                self._check_flow(setpoint)
            elif self._reading(asset, "status") and asset in twin.history:
                self._check_status(setpoint)

    def _clear_faults(self) -> None:
        """A fault ends when the asset works, when its time is up, or by a `restore` command."""
        site, now = self._site, self._now
        restored = {e.asset for e in self._controller.events if e.kind == EventKind.ASSET_RESTORED}
        for asset, fault in self._controller.faults.items():
            seen = self._reading(asset, "status" if asset in site.pumps else "flow")
            if seen and seen.time > fault.since and _works_again(fault, seen.value):
                self._raise(
                    EventKind.BACK_IN_SERVICE,
                    asset,
                    english("{asset} is working again", asset=asset),
                )
            elif now >= fault.retry or is_in_future(fault.since, now):
                self._raise(
                    EventKind.BACK_IN_SERVICE,
                    asset,
                    english("{asset} may be tried again", asset=asset),
                )
            elif asset not in restored and asset in site.pumps | site.plants:
                continue
            del self.faults[asset]

    def _check_status(self, setpoint: Setpoint) -> None:
        site, asset, now = self._site, setpoint.asset, self._now
        history = self._twin.history[asset]
        changed, running = history[-1]
        # The plant's clock may be a little ahead, so that it starts the next setpoint early.
        is_next = changed > setpoint.valid_until.timestamp() - RESPONSE_TIME_S / 3
        if running == setpoint.value or is_next:
            return
        by_itself = changed >= setpoint.at.timestamp() + 1 and len(history) > 1
        if not by_itself and self._is_already_known(setpoint):
            self.non_compliant.append(asset)
            return
        if is_overdue := self._is_overdue(setpoint, self._twin.time):
            self.non_compliant.append(asset)
        elif not by_itself:
            return
        if asset not in site.pumps or running > setpoint.value:
            what = "pump" if asset in site.pumps else "valve"
            words = (
                N_("{kind} {asset} does not follow its order")
                if setpoint.kind == "order"
                else N_("{kind} {asset} does not follow the advice")
            )
            self._raise(EventKind.ORDER_IGNORED, asset, words.format(kind=what, asset=asset))
            if is_overdue and setpoint.kind == "order" and asset in site.pumps:
                self.faults[asset] = Fault(now, now + FAULT_RETRY_S, True, running, stuck_on=True)
        elif full := self._full_tank(asset):
            words = english("pump {pump} stopped at full tank {tank}", pump=asset, tank=full)
            self._raise(EventKind.STOPPED_AT_FULL_TANK, asset, words)
        else:
            words = (
                N_("pump {asset} stopped by itself")
                if by_itself
                else N_("pump {asset} did not start")
            )
            self._raise(EventKind.PUMP_TRIP, asset, words.format(asset=asset))
            # Advice may be ignored, so only a missed order shows a lasting fault.
            if is_overdue and setpoint.kind == "order":
                self.faults[asset] = Fault(now, now + FAULT_RETRY_S, True, running)
            elif is_overdue and by_itself:  # local control may have stopped it
                self.faults[asset] = Fault(now, now + site.planning.period, False, running)

    def _check_flow(self, setpoint: Setpoint) -> None:
        asset, flow = setpoint.asset, self._reading(setpoint.asset, "flow")
        enough = MIN_FLOW_SHARE * (setpoint.value / 1e3) - 1e-3
        if asset not in self._site.plants or flow is None or flow.value >= enough:
            return
        if self._is_already_known(setpoint):
            self.non_compliant.append(asset)
        elif self._is_overdue(setpoint, flow.time):
            self.non_compliant.append(asset)
            words = english(
                "plant {plant} gives {given:.0f} of {ordered:.0f} L/s",
                plant=asset,
                given=1000.0 * flow.value,
                ordered=setpoint.value,
            )
            self._raise(EventKind.CAPACITY_LOST, asset, words)
            if setpoint.kind == "order":
                retry = flow.time + FAULT_RETRY_S
                self.faults[asset] = Fault(flow.time, retry, True, max(flow.value, 0))

    def _is_overdue(self, setpoint: Setpoint, seen: float) -> bool:
        """Time lost in a long solve, with no heartbeat or with no telemetry does not count."""
        since = max(setpoint.at.timestamp(), self._controller.effective_since)
        return not self._controller.unobservable and seen > since + RESPONSE_TIME_S

    def _is_already_known(self, setpoint: Setpoint) -> bool:
        """Whether it was known to be missed when the running plan was made."""
        plan, known = self._controller.plan, self._controller.non_compliant
        return setpoint.asset in known and bool(plan and setpoint.at <= plan.start)

    def _full_tank(self, pump: str) -> str | None:
        for name in tanks_fed(self._site, pump):
            tank, level = self._site.tanks[name], self._reading(name, "level")
            span = tank.max_level - tank.min_level
            if level and level.value - tank.min_level > FULL_SHARE * span:
                return name
        return None

    def _reading(self, asset: str, quantity: str) -> PointValue | None:
        return readings_at(self._site, self._twin, self._now).usable(f"{asset}.{quantity}")

    def _raise(self, kind: EventKind, asset: str, message: str) -> None:
        self.events.append(Event(kind, asset, message))


def _works_again(fault: Fault, seen: float) -> bool:
    return seen < fault.left if fault.stuck_on else MIN_FLOW_SHARE * seen > fault.left + 1e-3
