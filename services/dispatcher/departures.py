"""Where the plant departs from the running plan: levels that stray, and orders that are not met."""

from bisect import bisect_right
from dataclasses import dataclass, field
from datetime import UTC, datetime

from dispatch.plan import Event, Plan
from dispatch.site.schema import Site
from dispatch.units import HOUR
from services.dispatcher.controller_state import ControllerState, Fault
from services.dispatcher.limits import band
from services.dispatcher.orders import is_ahead
from services.dispatcher.setpoints import Setpoint, in_force
from services.dispatcher.supply import tanks_fed
from telemetry.events import EventKind
from telemetry.twin import Twin
from telemetry.validation import USABLE, Value, trust

# For an order to be sent, obeyed and reported.
GRACE_S = 180
# No tag need tell that a fault is mended, so after this long plans may try the asset again.
RETRY_S = 4 * HOUR
# A plant that gives less than this share of its setpoint has lost capacity.
LEAST_SHARE = 0.85
# A pump that stops with its tank this full was stopped by its high-level switch.
FULL_SHARE = 0.92


@dataclass
class Departures:
    """What is new, and what to remember of it."""

    faults: dict[str, Fault]
    non_compliant: list[str] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


def strayed_levels(site: Site, plan: Plan, twin: Twin, now: float) -> list[Event]:
    """Only readings count, and only those since the plan began."""
    causes, began = [], plan.start.timestamp()
    for name in site.tanks.keys() & plan.outcome.levels_m.keys():
        level = _usable(twin, f"{name}.level", now)
        if level is None or level.time < began + 1:
            continue
        expected, doubt = expected_level(plan, name, level.time - began)
        if abs(off := level.value - expected) > band(site, name) + doubt:
            words = f"tank {name} is {abs(off):.2f} m {'above' if off > 0 else 'below'} its plan"
            causes.append(Event(EventKind.LEVEL_DEVIATION, name, words))
    return sorted(causes, key=lambda cause: cause.asset)


def expected_level(plan: Plan, tank: str, at_s: float) -> tuple[float, float]:
    """A level between a plan's samples, and how far a switch between them may bend it."""
    times, levels = plan.outcome.times_s, plan.outcome.levels_m[tank]
    k = min(max(bisect_right(times, at_s) - 1, 0), len(times) - 2)
    near = range(max(k - 1, 0), min(k + 2, len(times) - 1))
    slopes = {n: (levels[n + 1] - levels[n]) / (times[n + 1] - times[n]) for n in near}
    passed = min(at_s, times[-1]) - times[k]
    bend = max(abs(slope - slopes[k]) for slope in slopes.values())
    return levels[k] + slopes[k] * passed, bend * min(passed, times[k + 1] - times[k] - passed)


def watch_orders(site: Site, memory: ControllerState, twin: Twin, now: float) -> Departures:
    found = Departures(dict(memory.faults))
    moment = datetime.fromtimestamp(min(twin.time, now), UTC)
    _lift_faults(site, memory, twin, now, found)
    for asset, order in in_force(memory.setpoints, moment).items():
        if order.action == "flow":
            _watch_flow(site, memory, order, _usable(twin, f"{asset}.flow", now), found)
        elif _usable(twin, f"{asset}.status", now) and asset in twin.history:
            _watch_status(site, memory, order, twin, now, found)
    return found


def _watch_status(
    site: Site, memory: ControllerState, order: Setpoint, twin: Twin, now: float, found: Departures
) -> None:
    asset, given = order.asset, order.at.timestamp()
    changed, running = twin.history[asset][-1]
    # The plant's clock may be a little ahead of ours.
    if running == order.value or changed > order.valid_until.timestamp() - GRACE_S / 3:
        return
    unbidden = changed >= given + 1 and len(twin.history[asset]) > 1
    if not unbidden and _is_old_news(memory, order):
        found.non_compliant.append(asset)
        return
    is_due = _is_overdue(memory, order, twin.time)
    if not (unbidden or is_due):
        return
    found.non_compliant += [asset] * is_due
    if asset not in site.pumps or running > order.value:
        found.events.append(_ignored(site, order))
    elif full := _full_tank(site, twin, asset, now):
        found.events.append(
            Event(
                EventKind.STOPPED_AT_FULL_TANK, asset, f"pump {asset} stopped at full tank {full}"
            )
        )
    else:
        words = "stopped by itself" if unbidden else "did not start"
        found.events.append(Event(EventKind.PUMP_TRIP, asset, f"pump {asset} {words}"))
        # Nobody need take advice, so only an order that fails shows a lasting fault.
        if is_due and order.kind == "order":
            found.faults[asset] = Fault(now, now + RETRY_S, True, running)
        elif is_due and unbidden:
            found.faults[asset] = Fault(now, now + site.planning.period, False, running)


def _watch_flow(
    site: Site, memory: ControllerState, order: Setpoint, flow: Value | None, found: Departures
) -> None:
    asset, wanted = order.asset, order.value / 1e3
    if asset not in site.plants or flow is None or flow.value >= LEAST_SHARE * wanted - 1e-3:
        return
    if _is_old_news(memory, order):
        found.non_compliant.append(asset)
    elif _is_overdue(memory, order, flow.time):
        words = f"plant {asset} gives {1e3 * flow.value:.0f} of {order.value:.0f} L/s"
        found.non_compliant.append(asset)
        found.events.append(Event(EventKind.CAPACITY_LOST, asset, words))
        if order.kind == "order":
            found.faults[asset] = Fault(flow.time, flow.time + RETRY_S, True, max(flow.value, 0))


def _lift_faults(
    site: Site, memory: ControllerState, twin: Twin, now: float, found: Departures
) -> None:
    restored = {cause.asset for cause in memory.events if cause.kind == "restore"}
    for asset, fault in memory.faults.items():
        seen = _usable(twin, f"{asset}.{'status' if asset in site.pumps else 'flow'}", now)
        if seen and seen.time > fault.since and LEAST_SHARE * seen.value > fault.left + 1e-3:
            found.events.append(
                Event(EventKind.BACK_IN_SERVICE, asset, f"{asset} is working again")
            )
        elif now >= fault.retry or is_ahead(fault.since, now):
            found.events.append(
                Event(EventKind.BACK_IN_SERVICE, asset, f"{asset} may be tried again")
            )
        elif asset not in restored and asset in site.pumps | site.plants:
            continue
        del found.faults[asset]


def _is_overdue(memory: ControllerState, order: Setpoint, seen: float) -> bool:
    """The plant is not to blame for a long solve, a lapsed heartbeat, or a link that was down."""
    return (
        not memory.unobservable
        and seen > max(order.at.timestamp(), memory.effective_since) + GRACE_S
    )


def _is_old_news(memory: ControllerState, order: Setpoint) -> bool:
    """Whether the running plan was made in the knowledge that this order is not being met."""
    return order.asset in memory.non_compliant and bool(
        memory.plan and order.at <= memory.plan.start
    )


def _ignored(site: Site, order: Setpoint) -> Event:
    what = "pump" if order.asset in site.pumps else "valve"
    told = "its order" if order.kind == "order" else "the advice"
    return Event(
        EventKind.ORDER_IGNORED, order.asset, f"{what} {order.asset} does not follow {told}"
    )


def _full_tank(site: Site, twin: Twin, pump: str, now: float) -> str | None:
    for name in tanks_fed(site, pump):
        tank, level = site.tanks[name], _usable(twin, f"{name}.level", now)
        if level and level.value - tank.min_level > FULL_SHARE * (tank.max_level - tank.min_level):
            return name
    return None


def _usable(twin: Twin, point: str, now: float) -> Value | None:
    value = twin.values.get(point)
    return value if trust(value, now) in USABLE else None
