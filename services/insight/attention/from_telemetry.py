"""What telemetry shows to be wrong at a site: assets, levels and sensors."""

from collections.abc import Iterator

from dispatch.site.schema import Site
from services.dispatcher.authority.reconcile import mode_of
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.deviations import MIN_DEADBAND_M
from services.dispatcher.orders import moment_of
from services.dispatcher.overrides import with_reserves
from services.insight.attention.items import MOST_ALIKE, Item, Severity, item
from services.words import Clock, duration, figure, listed
from telemetry import estimates
from telemetry.events import CAPACITY_STEP, stated_capacity
from telemetry.tags import STALE_S, points
from telemetry.twin import Twin
from telemetry.validation import reason, trust

# These are often sent only when they change, so age is no fault in them.
_STANDING = ("status", "fault", "capacity")


def telemetry_items(site: Site, memory: ControllerState, twin: Twin, now: float) -> Iterator[Item]:
    yield from _assets(site, memory, twin, now)
    # In a silence every sensor is stale, and every level a guess.
    if silence := _silence(site, twin, now):
        yield silence
    else:
        yield from _levels(site, memory, twin, now)
        yield from _sensors(site, twin, now)


def _assets(site: Site, memory: ControllerState, twin: Twin, now: float) -> Iterator[Item]:
    clock, tripped = (
        Clock(moment_of(now), site.zone_info),
        estimates.out_of_service(site, twin, now),
    )
    for pump, since in tripped.items():
        sign = "has signalled a fault" if twin.trips[pump].signalled else "has moved no water"
        yield item(
            "alarm", "out_of_service", pump, f"pump {pump} {sign} since {clock(since - now)}"
        )
    for asset, fault in memory.faults.items():
        if asset not in tripped:
            what = (
                f"pump {asset} failed to run"
                if asset in site.pumps
                else f"plant {asset} fell to {figure(1e3 * fault.left)} L/s"
            )
            since_s, retry_s = fault.since - now, fault.retry - now
            words = f"{what} at {clock(since_s)}; plans try it again at {clock(retry_s)}"
            yield item("alarm" if fault.lasting else "warning", "out_of_service", asset, words)
    astray = [asset for asset in memory.non_compliant if asset not in tripped | memory.faults]
    for asset in astray if mode_of(site, memory) != "advisory" else ():
        yield item("warning", "order_ignored", asset, f"{asset} does not follow its orders")
    for asset, flow in estimates.availability(site, twin, now).items():
        most = stated_capacity(site, asset)
        if most and flow < (1 - CAPACITY_STEP) * most:
            words = f"{asset} can give only {figure(1e3 * flow)} of its {figure(1e3 * most)} L/s"
            yield item("warning", "capacity_lost", asset, words)
    for zone, flow in estimates.surges(twin).items():
        words = f"zone {zone} draws {figure(1e3 * flow)} L/s more than is normal"
        yield item("warning", "demand_surge", zone, words)
    for pump, ratio in estimates.pump_ratios(site, twin).items():
        words = f"pump {pump} gives {100 * ratio:.0f} % of the model's flow"
        yield item("note", "pump_drift", pump, words)


def _silence(site: Site, twin: Twin, now: float) -> Item | None:
    longest = max((points(site)[f"{name}.level"].stale_s for name in site.tanks), default=STALE_S)
    if (age := now - twin.time) <= longest:
        return None
    return item("alarm", "stale", "", f"no telemetry has come for {duration(age)}")


def _levels(site: Site, memory: ControllerState, twin: Twin, now: float) -> Iterator[Item]:
    set_now = [each for each in memory.reserves.values() if each.asset in site.tanks]
    reserve_of = with_reserves(site, set_now).reserve_level
    blind = estimates.blind_tanks(site, twin, now)
    for name, level in estimates.levels(site, twin, now).items():
        tank, reserve, point = site.tanks[name], reserve_of(name), f"{name}.level"
        if level.why in blind:
            yield item("alarm", "level_unknown", name, f"{level.why}, and cannot be estimated")
            continue
        if reason(twin.values.get(point), now, points(site)[point].stale_s):
            guess = f"; it is estimated at {level.value:.2f} m" * (not level.measured)
            yield item("warning", "sensor", name, level.why + guess)
        stands = f"tank {name} is at {'' if level.measured else 'about '}{level.value:.2f} m"
        if level.value < reserve - MIN_DEADBAND_M:
            is_grave = level.value < (tank.min_level + reserve) / 2
            words = f"{stands}, below its reserve of {reserve:.2f} m"
            yield item("alarm" if is_grave else "warning", "below_reserve", name, words)
        elif level.value > tank.max_level + MIN_DEADBAND_M and name not in site.reservoirs:
            words = f"{stands}, above its highest level of {tank.max_level:.2f} m"
            yield item("alarm", "overflow", name, words)


def _sensors(site: Site, twin: Twin, now: float) -> Iterator[Item]:
    """Plans go on without these, so only a wrong one is more than a note."""
    table, found = points(site), dict[str, list[str]](bad=[], stale=[])
    for name, value in twin.values.items():
        if (point := table.get(name)) and point.quantity != "level":
            how = trust(value, now, point.stale_s)
            if how == "bad" or (how == "stale" and value.value and point.quantity not in _STANDING):
                found[how].append(name)
    for fault, names in found.items():
        severity: Severity = "warning" if fault == "bad" else "note"
        if len(names) > MOST_ALIKE:
            yield item(
                severity, "sensor", "", f"{len(names)} readings are {fault}: {listed(names)}"
            )
            continue
        for point in (table[name] for name in names):
            why = reason(twin.values[point.name], now, point.stale_s)
            yield item(
                severity, "sensor", point.asset, f"the {point.quantity} of {point.asset} {why}"
            )
