"""What makes a command bad input, whatever the dispatcher is doing."""

from datetime import UTC, datetime, timedelta
from typing import get_args

from dispatch.clock import outage_span
from dispatch.errors import InputError
from dispatch.site.mistakes import suggestion
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from services.dispatcher.commands import Command

MODES: tuple[Mode, ...] = get_args(Mode)
# Anything longer belongs in the site file, or is a slip of the finger.
LONGEST = timedelta(days=90)


def check_command(site: Site, command: Command) -> None:
    """Raise InputError if it does not fit the site. A misspelt name must not be acknowledged."""
    _check_asset(site, command)
    if command.running is not None:
        _check_running(site.pumps[command.asset].count, command)
    if command.level_m is not None:
        tank = site.tanks[command.asset]
        if not tank.min_level <= command.level_m < tank.max_level:
            span = f"from {tank.min_level:g} m to below {tank.max_level:g} m"
            raise InputError(f"the reserve of {command.asset} must be {span}")
    if command.mode and MODES.index(command.mode) > MODES.index(site.control.mode):
        raise InputError(f"the file of {site.id} allows no mode above {site.control.mode}")


def check_until(site: Site, command: Command, now: float) -> None:
    """Raise InputError if it makes no sense at `now` on the site's clock."""
    if command.until is None:
        return
    moment = datetime.fromtimestamp(now, UTC)
    left, clock = command.until - moment, f"the site's clock says {moment:%Y-%m-%dT%H:%M:%SZ}"
    if left < timedelta(seconds=1):
        raise InputError(f"`until` is in the past: {clock}")
    if left > LONGEST:
        raise InputError(f"`until` is more than {LONGEST.days} days ahead: {clock}")
    running = (command.running or 1) if command.state == "on" else 0
    if running and meets_outage(site, command.asset, running, moment, command.until):
        raise InputError(f"the site file has an outage of {command.asset} in that time")


def meets_outage(site: Site, pump: str, running: int, start: datetime, end: datetime) -> bool:
    """Whether the site file leaves fewer than so many pumps in service at some time between."""
    count = site.pumps[pump].count
    outages = (o for o in site.outages if o.asset == pump and running > count - (o.count or count))
    spans = (outage_span(site, outage, start) for outage in outages)
    return any(begins < (end - start).total_seconds() and ends > 0 for begins, ends in spans)


def _check_asset(site: Site, command: Command) -> None:
    kinds = {
        "restore": ("pump or plant", [*site.pumps, *site.plants]),
        "force": ("pump", [*site.pumps]),
        "reserve": ("tank", [*site.tanks]),
        "lift": ("pump or tank", [*site.pumps, *site.tanks]),
    }
    kind, names = kinds.get(command.action, ("", [""]))
    if command.asset not in names:
        hint = suggestion(command.asset, names)
        raise InputError(f"{site.id} has no {kind} {command.asset!r}{hint}")


def _check_running(count: int, command: Command) -> None:
    least, most = {"on": (1, count), "out": (0, count - 1)}.get(command.state or "", (0, 0))
    if not least <= (command.running or 0) <= most:
        span = f"from {least} to {most}" if least < most else least
        has = f"{command.asset} has {count} pump{'s' * (count > 1)}"
        raise InputError(f"{has}, so with `{command.state}`, `running` must be {span}")
