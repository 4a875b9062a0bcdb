"""What an operator must know of the outages and the power limits."""

from collections.abc import Iterator

from dispatch.language import N_, english
from dispatch.site.schema import Site
from services.dispatcher.alarm_state import Severity
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.deviations import RESPONSE_TIME_S
from services.dispatcher.maintenance import held_links, local_time
from services.dispatcher.orders import moment_of
from services.dispatcher.setpoints import is_steering
from telemetry.estimates import readings_at
from telemetry.twin import Twin

_OVERDUE = {
    "pump": N_("pump {asset} was expected back at {time}, and stays out until it is put back"),
    "valve": N_("valve {asset} was expected back at {time}, and stays out until it is put back"),
    "main": N_("main {asset} was expected back at {time}, and stays out until it is put back"),
    "plant": N_("plant {asset} was expected back at {time}, and stays out until it is put back"),
    "source": N_("source {asset} was expected back at {time}, and stays out until it is put back"),
    "tank": N_("tank {asset} was expected back at {time}, and stays out until it is put back"),
}


def maintenance_items(
    site: Site, controller: ControllerState, now: float
) -> Iterator[tuple[Severity, str, str, str]]:
    """Each item's severity, kind, asset and words."""
    moment = moment_of(now)
    for outage in controller.outages:
        if outage.until and outage.until <= moment:
            due = local_time(site, outage.until)
            words = _OVERDUE[outage.kind].format(asset=outage.asset, time=due)
            yield "warning", "outage_overdue", outage.asset, words
        else:
            yield "note", "maintenance", outage.asset, outage.in_words(site)
    is_local = not (controller.plan and is_steering(controller.plan))
    for limit in controller.power_limits:
        if is_local and limit.start <= moment < limit.until:
            words = english(
                "local control runs the site, and ignores the limit of {power:g} kW",
                power=limit.power_kw,
            )
            yield "warning", "power_limit_ignored", "", words
        elif moment < limit.until:
            yield "note", "power_limit", "", limit.in_words(site)


def running_while_out(
    site: Site, controller: ControllerState, twin: Twin, now: float
) -> dict[str, str]:
    """Each pump that is out of service and has not stopped in time, with its words."""
    # Each has the pumps that may run, and whether it has had the time to stop.
    out = [(o.asset, o.running, False) for o in controller.overrides.values() if o.state == "out"]
    out += [
        (name, each.running, twin.time > each.start.timestamp() + RESPONSE_TIME_S)
        for each in controller.outages
        for name in (held_links(site, each) if each.has_begun else ())
    ]
    found = {}
    for name, allowed, is_late in out:
        fault = controller.faults.get(name)
        status = readings_at(site, twin, now).status(f"{name}.status")
        is_stuck = bool(fault and fault.stuck_on)
        runs = is_late and status and status.value > (allowed or 0)
        if name in site.pumps and (is_stuck or runs):
            words = english("pump {pump} runs during an outage, so stop it on site", pump=name)
            found[name] = words
    return found
