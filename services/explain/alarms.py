"""The alarm conditions: what needs an operator's attention now. `annunciator` makes them alarms.

One cause gives one item, and many similar items are grouped, so that there is no alarm flood.
Alarms are stored, so their words are in English. `words.retold` gives them to other readers.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

from msgspec import Struct
from msgspec.structs import replace

from dispatch.clock import outage_span
from dispatch.evaluation.limits import LIMITS, Rank
from dispatch.language import N_, english
from dispatch.plan import Plan, Violation
from dispatch.site.schema import Site
from services.dispatcher.alarm_state import Alarm, Severity
from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import is_silence, silence_limit_s
from services.dispatcher.deviations import MIN_DEADBAND_M
from services.dispatcher.maintenance import tanks_out
from services.dispatcher.orders import moment_of
from services.dispatcher.overrides import with_reserves
from services.explain.advice import Advice, advice
from services.explain.gateways import GatewayView, gateway_conditions
from services.explain.maintenance import maintenance_items, running_while_out
from services.explain.model_health import learning_of, verdict_in_words
from services.explain.words import LocalTimes, duration, figure, height, listed, sentence, volume
from telemetry import estimates
from telemetry.events import CAPACITY_STEP, stated_capacity
from telemetry.tags import points
from telemetry.twin import Twin
from telemetry.validation import current_quality, describe_fault

SEVERITIES: tuple[Severity, ...] = get_args(Severity)
# Within a severity: what blinds the operator, then customers, water, equipment and the rest.
_KINDS_FIRST = (
    "no_heartbeat",
    "stale",
    "shortfall",
    "below_reserve",
    "overflow",
    "level_unknown",
    "runs_while_out",
    "out_of_service",
)
# The limits that, when broken, leave customers without water.
_NO_WATER = ("demand", "supply", "no_pressure")
# More items of one kind than this are grouped into one.
MAX_SIMILAR = 3
# `duration` writes this into stored words too.
_DAYS = N_("{count} days")


class AttentionItem(Struct, frozen=True):
    """An item for many `assets` has no `asset`. A node and a link may have the same name."""

    severity: Severity
    kind: str
    asset: str
    message: str
    assets: list[str] = []
    is_node: bool = False


_Items = Iterator[AttentionItem]


class ServiceStatus(NamedTuple):
    """What the host knows of a site, beyond its twin and its controller state."""

    is_alive: bool
    heartbeat_age_s: float | None  # None before the first heartbeat
    unknown_tags: list[str]
    gateways: Sequence[GatewayView] = ()


def alarm_list(
    site: Site, controller: ControllerState, twin: Twin | None, status: ServiceStatus, now: float
) -> list[AttentionItem]:
    """All items at `now` on the site's clock, the worst first."""
    # Losing advice matters less than losing orders.
    loss: Severity = "warning" if mode_of(site, controller) == "advisory" else "alarm"
    items = [
        *_service(status, twin is not None, loss),
        *_gateways(site, status, loss),
        *_plan(site, controller, now, loss),
        *_model(site, controller),
        *_overrides_and_outages(site, controller, now),
        *(_item(*each) for each in maintenance_items(site, controller, now)),
        *_telemetry(site, controller, twin, now),
    ]
    is_advisory = mode_of(site, controller) == "advisory"
    if twin and (is_advisory or controller.outages):
        advised = advice(site, controller, twin, now)
        items += _advice_due([each for each in advised if is_advisory or each.by_hand])
    return sorted(items, key=priority)


def priority(item: AttentionItem | Alarm) -> tuple[int, int]:
    """The key that sorts the worst first."""
    return SEVERITIES.index(item.severity), (*_KINDS_FIRST, item.kind).index(item.kind)


def _item(severity: Severity, kind: str, asset: str, words: str) -> AttentionItem:
    return AttentionItem(severity, kind, asset, sentence(words))


def _group(severity: Severity, kind: str, assets: list[str], words: str) -> AttentionItem:
    return AttentionItem(severity, kind, "", sentence(words), assets)


# --- The dispatcher and its plan ---


def _service(status: ServiceStatus, has_twin: bool, loss: Severity) -> _Items:
    age_s = status.heartbeat_age_s
    if not status.is_alive and (age_s is not None or has_twin):
        words = (
            english("the dispatcher has sent no heartbeat yet, so its setpoints are not valid")
            if age_s is None
            else english(
                "the dispatcher has sent no heartbeat for {span}, so its setpoints are not valid",
                span=duration(age_s),
            )
        )
        yield _item(loss, "no_heartbeat", "", words)
    if tags := status.unknown_tags:
        words = (
            N_("the site does not know the tags {items}, whose readings are ignored")
            if len(tags) > 1
            else N_("the site does not know the tag {items}, whose readings are ignored")
        ).format(items=listed(tags))
        yield _item("note", "unknown_tags", "", words)


def _gateways(site: Site, status: ServiceStatus, loss: Severity) -> _Items:
    for kind, message, stops_orders in gateway_conditions(site, status.gateways):
        yield AttentionItem(loss if stops_orders else "warning", kind, "", message)


# For a plan of each status: while it is new, and when it has waited.
_WAITING = {
    "verified": (
        N_("a verified plan waits for approval"),
        N_("a verified plan has waited {span} for approval"),
    ),
    "relaxed": (
        N_("a relaxed plan waits for approval"),
        N_("a relaxed plan has waited {span} for approval"),
    ),
    "fallback": (
        N_("a fallback plan waits for approval"),
        N_("a fallback plan has waited {span} for approval"),
    ),
}


def _plan(site: Site, controller: ControllerState, now: float, loss: Severity) -> _Items:
    plan = controller.plan
    if waiting := controller.waiting:
        age = max(now - waiting.start.timestamp(), 0)
        words = _WAITING[waiting.status][age >= 60].format(span=duration(age))
        if plan and not plan.continues and plan.status == "fallback":
            words += "; " + english("the site is under local control meanwhile")
        yield _item("warning", "proposal", "", words)
    if plan is None:
        return
    if now > plan.start.timestamp() + plan.horizon_s:
        yield _item(loss, "plan_expired", "", english("the plan has expired"))
        return
    is_unsafe = learning_of(site, controller).unsafe()
    has_other_item = controller.proposal or is_unsafe or is_silence(controller.unobservable)
    if plan.status == "fallback" and not has_other_item:
        is_chosen = controller.rejection is not None and "rejected" in plan.cause
        words = english("fallback: {cause}", cause=plan.cause)
        yield _item("warning" if is_chosen else loss, "fallback", "", words)
    if not controller.unobservable:  # violations that come from guessed levels mean nothing
        yield from _violations(site, plan, now)


def _model(site: Site, controller: ControllerState) -> _Items:
    learning = learning_of(site, controller)
    if (verdict := learning.verdict(site)) in ("poor", "unsafe"):
        severity: Severity = "warning" if verdict == "poor" else "alarm"
        yield _item(severity, f"model_{verdict}", "", verdict_in_words(site, learning))


def _violations(site: Site, plan: Plan, now: float) -> _Items:
    broken = sorted(plan.violations, key=_gravity)
    for each in broken[:MAX_SIMILAR]:
        if each.limit != "demand":
            severity: Severity = "alarm" if each.limit in _NO_WATER else "warning"
            words = english("forecast: {violation}", violation=each.message)
            yield _item(severity, "relaxed", each.asset, words)
            continue
        begins = _clock(site, now)(each.time.timestamp() - now // 1)
        words = (
            N_("forecast: zone {zone} is rationed from {time} ({volume} short)")
            if site.rations
            else N_("forecast: zone {zone} has no water from {time} ({volume} short)")
        ).format(zone=each.asset, time=begins, volume=volume(each.amount))
        words += "".join(each.message.partition(", under an override")[1:])
        yield _item("note" if site.rations else "alarm", "shortfall", each.asset, words)
    if not (rest := broken[MAX_SIMILAR:]):
        return
    if site.rations and all(each.limit == "demand" for each in rest):
        words = (
            N_("the plan rations {count} more zones")
            if rest[1:]
            else N_("the plan rations 1 more zone")
        )
        yield _item("note", "relaxed", "", words.format(count=len(rest)))
        return
    if not site.rations and (dry := [each.asset for each in rest if each.limit == "demand"]):
        words = (
            N_("forecast: water also runs out in zones {items}")
            if dry[1:]
            else N_("forecast: water also runs out in zone {items}")
        ).format(items=listed(dry))
        yield _group("alarm", "shortfall", dry, words)
        rest = [each for each in rest if each.limit != "demand"]
    if rest:
        words = (
            N_("the plan breaks {count} more limits")
            if rest[1:]
            else N_("the plan breaks 1 more limit")
        )
        yield _item("warning", "relaxed", "", words.format(count=len(rest)))


def _gravity(violation: Violation) -> tuple[bool, bool, int, float]:
    """Customers come first, the soonest of them first. Other limits follow by their rank."""
    limit, when = violation.limit, violation.time.timestamp()
    rank = LIMITS[limit].rank if limit in LIMITS else Rank.COST
    return limit not in _NO_WATER, rank != Rank.SUPPLY, rank, when


def _advice_due(items: list[Advice]) -> _Items:
    differing = [each for each in items if each.status == "differs"]
    if len(differing) > MAX_SIMILAR:
        names = listed([each.asset for each in differing])
        words = english(
            "{count} assets do not follow the advice: {items}", count=len(differing), items=names
        )
        yield _group("warning", "advice_due", [each.asset for each in differing], words)
        return
    for each in differing:
        yield _item("warning", "advice_due", each.asset, _difference(each))


def _difference(item: Advice) -> str:
    asset, advised, actual = item.asset, item.advised or 0.0, item.actual or 0.0
    if item.unit == "L/s":
        return english(
            "the flow of {asset} is {actual}, but {advised} is advised",
            asset=asset,
            actual=_flow(actual / 1e3),
            advised=_flow(advised / 1e3),
        )
    if item.unit == "open":
        if actual:
            return english("the advice is to close {asset}, which is open", asset=asset)
        return english("the advice is to open {asset}, which is closed", asset=asset)
    if not actual:
        return english("the advice is to start pump {pump}, which is stopped", pump=asset)
    if not advised:
        return english("the advice is to stop pump {pump}, which runs", pump=asset)
    return english(
        "station {pump} runs {actual:g} of its pumps, but the advice is {advised:g}",
        pump=asset,
        actual=actual,
        advised=advised,
    )


def _flow(m3s: float) -> str:
    return f"{figure(1e3 * m3s)} L/s"


def _overrides_and_outages(site: Site, controller: ControllerState, now: float) -> _Items:
    moment = moment_of(now)
    for kind, active in (("override", controller.overrides), ("reserve_set", controller.reserves)):
        for each in active.values():
            is_over = each.until is not None and each.until <= moment
            if each.asset in (site.pumps | site.tanks) and not is_over:
                words = each.in_words(site)
                if each.by:
                    words = english("{override}, set by {text}", override=words, text=each.by)
                yield _item("note", kind, each.asset, words)
    for outage in site.outages:
        begins, ends = outage_span(site, outage, moment)
        if begins <= 0 < ends:
            words = english(
                "a planned outage of {asset} lasts until {time}",
                asset=outage.asset,
                time=_clock(site, now)(ends),
            )
            yield _item("note", "outage", outage.asset, words)


def _clock(site: Site, now: float) -> LocalTimes:
    return LocalTimes(moment_of(now), site.zone_info)


# --- Equipment, levels and sensors ---


def _telemetry(site: Site, controller: ControllerState, twin: Twin | None, now: float) -> _Items:
    if twin is None:
        yield _item("note", "no_telemetry", "", english("no telemetry has come yet"))
        return
    unstopped = running_while_out(site, controller, twin, now)
    yield from (_item("alarm", "runs_while_out", *each) for each in unstopped.items())
    failures = _failures(site, controller, twin, now)
    yield from (each for each in failures if each.asset not in unstopped)
    yield from _flows(site, twin, now)
    # With no telemetry every sensor is stale and every level is a guess, so one item is enough.
    if (age := now - twin.time) > silence_limit_s(site):
        words = english("no telemetry has come for {span}", span=duration(age))
        yield _item("alarm", "stale", "", words)
    else:
        yield from (replace(each, is_node=True) for each in _levels(site, controller, twin, now))
        yield from _sensors(site, twin, now)


def _failures(site: Site, controller: ControllerState, twin: Twin, now: float) -> _Items:
    clock, tripped = _clock(site, now), estimates.out_of_service(site, twin, now)
    for pump, since in tripped.items():
        words = (
            N_("pump {pump} has signalled a fault since {time}")
            if twin.trips[pump].signalled
            else N_("pump {pump} has moved no water since {time}")
        ).format(pump=pump, time=clock(since - now // 1))
        yield _item("alarm", "out_of_service", pump, words)
    for asset, fault in controller.faults.items():
        if asset not in tripped:
            if asset not in site.pumps:
                message = N_(
                    "plant {asset} fell to {flow} at {time}; plans try it again at {retry}"
                )
            elif fault.stuck_on:
                message = N_("pump {asset} failed to stop at {time}; plans try it again at {retry}")
            else:
                message = N_("pump {asset} failed to run at {time}; plans try it again at {retry}")
            failed, retry = clock(fault.since - now // 1), clock(fault.retry - now // 1)
            words = message.format(asset=asset, flow=_flow(fault.left), time=failed, retry=retry)
            yield _item("alarm" if fault.lasting else "warning", "out_of_service", asset, words)
    for asset in controller.non_compliant if mode_of(site, controller) != "advisory" else ():
        if asset not in tripped | controller.faults:
            words = english("{asset} does not follow its orders", asset=asset)
            yield _item("warning", "order_ignored", asset, words)


def _flows(site: Site, twin: Twin, now: float) -> _Items:
    for asset, flow in estimates.availability(site, twin, now).items():
        most = stated_capacity(site, asset)
        if most and flow < (1 - CAPACITY_STEP) * most:
            words = english(
                "{asset} can give only {flow} of its {capacity}",
                asset=asset,
                flow=figure(1e3 * flow),
                capacity=_flow(most),
            )
            item = _item("warning", "capacity_lost", asset, words)
            yield replace(item, is_node=asset not in site.plants)
    for zone, flow in estimates.surges(twin).items():
        words = english("zone {zone} draws {flow} more than is normal", zone=zone, flow=_flow(flow))
        yield _item("warning", "demand_surge", zone, words)
    for pump, ratio in estimates.pump_ratios(site, twin).items():
        words = english(
            "pump {pump} gives {percent:.0f} % of the model's flow", pump=pump, percent=100 * ratio
        )
        yield _item("note", "pump_drift", pump, words)


_SENSOR_LIES = {
    "flat": N_("level sensor of tank {tank} is stuck"),
    "jump": N_("level sensor of tank {tank} reads {level}, which the water balance rules out"),
}
# For a level that is estimated, and for one that is measured.
_BELOW = (
    N_("tank {tank} is at about {level}, below its reserve of {limit}"),
    N_("tank {tank} is at {level}, below its reserve of {limit}"),
)
_ABOVE = (
    N_("tank {tank} is at about {level}, above its maximum level of {limit}"),
    N_("tank {tank} is at {level}, above its maximum level of {limit}"),
)


def _levels(site: Site, controller: ControllerState, twin: Twin, now: float) -> _Items:
    reserve_of = with_reserves(site, controller.reserves.values()).reserve_level
    unobservable = estimates.unobservable_tanks(site, twin, now)
    for name, level in estimates.levels(site, twin, now).items():
        if name in tanks_out(controller.outages):
            continue
        tank, reserve, point = site.tanks[name], reserve_of(name), f"{name}.level"
        value, fault = twin.values.get(point), level.why
        lie = _SENSOR_LIES.get(value.fault) if value and value.quality == "bad" else None
        if value and lie:
            fault = lie.format(tank=name, level=height(value.value))
        if level.why in unobservable:
            words = f"{fault}; " + english("the level cannot be estimated")
            yield _item("alarm", "level_unknown", name, words)
            continue
        if describe_fault(value, now, points(site)[point].stale_s):
            estimate = english("the level is estimated at {level}", level=height(level.value))
            words = fault if level.measured else f"{fault}; {estimate}"
            yield _item("alarm" if lie else "warning", "sensor", name, words)
        stands = {"tank": name, "level": height(level.value)}
        if level.value < reserve - _deadband(controller, "below_reserve", name):
            is_severe = level.value < (tank.min_level + reserve) / 2
            words = _BELOW[bool(level.measured)].format(limit=height(reserve), **stands)
            yield _item("alarm" if is_severe else "warning", "below_reserve", name, words)
        elif level.value > tank.max_level + MIN_DEADBAND_M and name not in site.reservoirs:
            words = _ABOVE[bool(level.measured)].format(limit=height(tank.max_level), **stands)
            yield _item("alarm", "overflow", name, words)


def _deadband(controller: ControllerState, kind: str, asset: str) -> float:
    """An alarm begins beyond the deadband and ends only at the limit, so ripple cannot chatter."""
    alarms = controller.alarms.alarms.values()
    is_active = any(each.active and each.kind == kind and asset in each.assets for each in alarms)
    return 0.0 if is_active else MIN_DEADBAND_M


_FAULTY_READINGS = {
    "bad": N_("{count} readings are bad: {items}"),
    "stale": N_("{count} readings are stale: {items}"),
}
_FAULTY_READING = {
    "flow": N_("the flow of {asset} {why}"),
    "inflow": N_("the inflow of {asset} {why}"),
    "capacity": N_("the capacity of {asset} {why}"),
    "power": N_("the power of {asset} {why}"),
    "pressure": N_("the pressure of {asset} {why}"),
    "status": N_("the status of {asset} {why}"),
    "fault": N_("the fault of {asset} {why}"),
    "reading": N_("the reading of {asset} {why}"),
    "storage": N_("the storage of {asset} {why}"),
}


def _sensors(site: Site, twin: Twin, now: float) -> _Items:
    """All but level sensors. Planning goes on without them, so a stale one is only a note."""
    table, found = points(site), dict[str, list[str]](bad=[], stale=[])
    for name, value in twin.values.items():
        if (point := table.get(name)) and point.quantity != "level":
            quality = current_quality(value, now, point.stale_s)
            if quality == "bad" or (quality == "stale" and value.value):
                found[quality].append(name)
    for fault, names in found.items():
        severity: Severity = "warning" if fault == "bad" else "note"
        if len(names) > MAX_SIMILAR:
            words = _FAULTY_READINGS[fault].format(count=len(names), items=listed(names))
            yield _group(severity, "sensor", [table[name].asset for name in names], words)
            continue
        for point in (table[name] for name in names):
            why = describe_fault(twin.values[point.name], now, point.stale_s)
            words = _FAULTY_READING[point.quantity].format(asset=point.asset, why=why)
            is_node = point.quantity in ("pressure", "inflow", "storage", "capacity")
            is_node = is_node and point.asset not in site.plants
            yield replace(_item(severity, "sensor", point.asset, words), is_node=is_node)
