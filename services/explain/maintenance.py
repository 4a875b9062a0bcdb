"""What an operator must know of the outages and the power limits."""

from collections.abc import Iterator

from dispatch.site.schema import Site
from services.dispatcher.alarm_state import Severity
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.maintenance import local_time
from services.dispatcher.orders import moment_of
from services.dispatcher.setpoints import is_steering


def maintenance_items(
    site: Site, controller: ControllerState, now: float
) -> Iterator[tuple[Severity, str, str, str]]:
    """Each item's severity, kind, asset and words."""
    moment = moment_of(now)
    for outage in controller.outages:
        if outage.until and outage.until <= moment:
            kind, asset, due = outage.kind, outage.asset, local_time(site, outage.until)
            words = f"{kind} {asset} was expected back at {due}, and stays out until it is put back"
            yield "warning", "outage_overdue", asset, words
        else:
            yield "note", "maintenance", outage.asset, outage.in_words(site)
    is_local = not (controller.plan and is_steering(controller.plan))
    for limit in controller.power_limits:
        if is_local and limit.start <= moment < limit.until:
            words = f"local control runs the site, and ignores the limit of {limit.power_kw:g} kW"
            yield "warning", "power_limit_ignored", "", words
        elif moment < limit.until:
            yield "note", "power_limit", "", limit.in_words(site)
