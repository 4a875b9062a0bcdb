"""The life of an outage and of a power limit: the commands, and what the clock does to them."""

from collections.abc import Container, Iterator
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from dispatch.language import clauses, english
from dispatch.plan import Event
from dispatch.site.schema import Site
from services.dispatcher.assets import kinds_of
from services.dispatcher.commands import LONGEST_OVERRIDE, Command
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.maintenance import AssetOutage, PowerLimit, held_links, local_time
from services.dispatcher.orders import is_in_future
from telemetry.events import EventKind
from telemetry.frames import Frame
from telemetry.twin import Twin

MAX_ENTRIES = 200
# A frame may be this far ahead. If its time was wrong, a limit that it ended holds again.
ENDED_LIMITS_KEPT = timedelta(days=1)

# --- Commands ---


def outage_refusal(site: Site, controller: ControllerState, command: Command) -> str:
    """Why a command conflicts with the outages and power limits. Empty if it does not."""
    entries = _entries(controller)
    if command.action in ("outage", "power_limit") and len(entries) >= MAX_ENTRIES:
        return clauses(
            english("there are {count} outages and power limits already", count=MAX_ENTRIES),
            english("cancel one first"),
        )
    if command.action == "cancel":
        if not (found := [each for each in entries if each.id == command.target]):
            return english("no outage or power limit has the id {text}", text=repr(command.target))
        if isinstance(outage := found[0], AssetOutage) and outage.has_begun:
            return clauses(
                english("{kind} {asset} is out already", kind=outage.kind, asset=outage.asset),
                english("put it back with `restore`"),
            )
    if command.action == "restore" and not ended_by(site, controller, command):
        return _nothing_out(site, controller, command)
    if command.state == "on" and command.until:
        for each in controller.outages:
            is_in_time = each.has_begun or each.start < command.until
            if is_in_time and _stops(site, each, command.asset, command.running or 1):
                return english(
                    "pump {asset} cannot be forced on: {message}",
                    asset=command.asset,
                    message=each.in_words(site),
                )
    return ""


def _nothing_out(site: Site, controller: ControllerState, command: Command) -> str:
    """Why a `restore` that ends no outage is refused. It may still end a failure."""
    kind, *others = kinds_of(site, command.asset, command.kind)
    for each in controller.outages:
        if each.has_begun and each.asset == command.asset and each.kind in others:
            return english(
                "{kind} {asset} is out, but its name is shared, so give the `kind`",
                kind=each.kind,
                asset=each.asset,
            )
    if kind not in ("pump", "plant", "tank"):
        return english("{kind} {asset} is not out of service", kind=kind, asset=command.asset)
    return ""


def ended_by(site: Site, controller: ControllerState, restore: Command) -> list[AssetOutage]:
    """The outages that a `restore` command ends. Those that have not begun stay planned."""
    asset = kinds_of(site, restore.asset, restore.kind)[0], restore.asset
    return [each for each in controller.outages if each.has_begun and _asset(each) == asset]


def restore_refusal(
    site: Site, controller: ControllerState, restore: Command, tripped: Container[str]
) -> str:
    """A pump or a plant whose outage is only planned has nothing to restore, unless it failed."""
    kind, asset = kinds_of(site, restore.asset, restore.kind)[0], restore.asset
    begun = [each.has_begun for each in controller.outages if _asset(each) == (kind, asset)]
    if kind == "tank" or not begun or any(begun) or asset in tripped or asset in controller.faults:
        return ""
    return english(
        "the outage of {kind} {asset} has not begun, so remove it with `cancel`",
        kind=kind,
        asset=asset,
    )


def restore_frame(
    site: Site, controller: ControllerState, twin: Twin, restore: Command
) -> Frame | None:
    """What the twin must hear of a `restore`. It has the newest time, so it moves no clock."""
    kind = kinds_of(site, restore.asset, restore.kind)[0]
    # To put a tank back in service says nothing of its sensor.
    if kind != "pump" and (kind != "tank" or ended_by(site, controller, restore)):
        return None
    time = datetime.fromtimestamp(twin.time, UTC)
    return Frame(site=site.id, time=time, readings={}, trusted=[restore.asset])


def change_outages(
    site: Site, controller: ControllerState, command: Command, moment: datetime
) -> tuple[ControllerState, Event]:
    """Carry out `outage`, `power_limit`, `cancel`, or a `restore` that ends an outage."""
    start = _whole(max(command.start or moment, moment))
    until = command.until and _whole(max(command.until, moment - LONGEST_OVERRIDE))
    name = command.id or str(controller.audited + 1)  # a what-if needs no id
    if command.action == "outage":
        outage = AssetOutage(
            id=name,
            kind=kinds_of(site, command.asset, command.kind)[0],
            asset=command.asset,
            start=start,
            until=until,
            running=command.running or None,
            has_begun=start == moment,
            was_planned=start > moment,
            by=command.by,
            note=command.note,
        )
        if outage.has_begun:
            controller = _planned_again(controller, outage, moment)
        return _with_outage(site, controller, outage)
    if command.power_kw is not None and until:
        limit = PowerLimit(
            id=name,
            power_kw=command.power_kw,
            start=start,
            until=until,
            by=command.by,
            note=command.note,
        )
        controller = replace(controller, power_limits=[*controller.power_limits, limit])
        return controller, Event(EventKind.POWER_LIMIT, "", limit.in_words(site))
    if command.action == "restore":
        ended = ended_by(site, controller, command)
        controller = _planned_again(controller, ended[0], moment)
        words = english(
            "an operator put {kind} {asset} back in service",
            kind=ended[0].kind,
            asset=command.asset,
        )
        return _without(controller, *ended), Event(EventKind.ASSET_RESTORED, command.asset, words)
    found = next(each for each in _entries(controller) if each.id == command.target)
    kind, asset = EventKind.POWER_LIMIT, ""
    if isinstance(found, AssetOutage):
        kind, asset = EventKind.OUTAGE, found.asset
    words = english("this is cancelled: {message}", message=found.in_words(site))
    return _without(controller, found), Event(kind, asset, words)


def _planned_again(
    controller: ControllerState, of_asset: AssetOutage, moment: datetime
) -> ControllerState:
    """One frame with a wrong time in the future can begin a planned outage. It must not be lost."""

    def is_early(outage: AssetOutage) -> bool:
        is_ahead = is_in_future(outage.start.timestamp(), moment.timestamp())
        return outage.was_planned and is_ahead and _asset(outage) == _asset(of_asset)

    outages = [replace(o, has_begun=False) if is_early(o) else o for o in controller.outages]
    return replace(controller, outages=outages)


def _with_outage(
    site: Site, controller: ControllerState, new: AssetOutage
) -> tuple[ControllerState, Event]:
    """It replaces the asset's outage that has begun too, or that begins at the same time."""
    for old in controller.outages:
        is_same = (old.has_begun and new.has_begun) or old.start == new.start
        if is_same and _asset(old) == _asset(new):
            controller = _without(controller, old)
            new = replace(new, start=min(old.start, new.start), has_begun=old.has_begun)
    # An outage comes before a forced run.
    for each in controller.overrides.values():
        if each.until > new.start and _stops(site, new, each.asset, each.least):
            shorter = controller.with_override(replace(each, until=new.start))
            controller = controller.without_override(each) if new.has_begun else shorter
    controller = replace(controller, outages=[*controller.outages, new])
    return controller, Event(EventKind.OUTAGE, new.asset, new.in_words(site))


def _stops(site: Site, outage: AssetOutage, pump: str, running: int) -> bool:
    return running > (outage.running or 0) and pump in held_links(site, outage)


# --- The clock and the site file ---


def age_outages(
    site: Site, controller: ControllerState, moment: datetime
) -> tuple[ControllerState, list[tuple[str, Event]]]:
    """The state at `moment`, and each change as its action in the audit trail and its event."""
    outages = [_aged(each, moment) for each in controller.outages if each.fits(site)]
    limits = [
        replace(each, has_ended=_has_passed(each.until, moment, each.has_ended))
        for each in controller.power_limits
        if not (each.has_ended and moment - each.until > ENDED_LIMITS_KEPT)
    ]
    if (outages, limits) == (controller.outages, controller.power_limits):
        return controller, []
    changes = list(_changes(site, controller, moment))
    return replace(controller, outages=outages, power_limits=limits), changes


def _aged(outage: AssetOutage, moment: datetime) -> AssetOutage:
    is_overdue = bool(outage.until and _has_passed(outage.until, moment, outage.is_overdue))
    return replace(
        outage, has_begun=outage.has_begun or outage.start <= moment, is_overdue=is_overdue
    )


def _has_passed(time: datetime, moment: datetime, had_passed: bool) -> bool:
    """The jitter of the site's clock does not undo it."""
    return not is_in_future(time.timestamp(), moment.timestamp()) if had_passed else time <= moment


def _changes(site: Site, before: ControllerState, moment: datetime) -> Iterator[tuple[str, Event]]:
    for old in before.outages:
        new, kind, asset = _aged(old, moment), old.kind, old.asset
        if not old.fits(site):
            words = english(
                "the outage of {kind} {asset} no longer fits the site file", kind=kind, asset=asset
            )
            yield "expire", Event(EventKind.OUTAGE, asset, words)
            continue
        if new.has_begun and not old.has_begun:
            words = english("the outage of {kind} {asset} begins", kind=kind, asset=asset)
            yield "outage", Event(EventKind.OUTAGE_BEGINS, asset, words)
        if new.until and new.is_overdue and not old.is_overdue:
            due = local_time(site, new.until)
            words = english(
                "{kind} {asset} was expected back at {due}, and stays out until it is put back",
                kind=kind,
                asset=asset,
                due=due,
            )
            yield "overdue", Event(EventKind.OUTAGE, asset, words)
    for limit in before.power_limits:
        has_ended = _has_passed(limit.until, moment, limit.has_ended)
        if has_ended and not limit.has_ended:
            words = english("the power limit of {power:g} kW has ended", power=limit.power_kw)
            yield "expire", Event(EventKind.POWER_LIMIT_ENDED, "", words)
        elif limit.has_ended and not has_ended:
            words = english(
                "the site's clock went back, so this holds again: {message}",
                message=limit.in_words(site),
            )
            yield "power_limit", Event(EventKind.POWER_LIMIT, "", words)


def _entries(controller: ControllerState) -> list[AssetOutage | PowerLimit]:
    return [*controller.outages, *(each for each in controller.power_limits if not each.has_ended)]


def _without(controller: ControllerState, *gone: AssetOutage | PowerLimit) -> ControllerState:
    return replace(
        controller,
        outages=[each for each in controller.outages if each not in gone],
        power_limits=[each for each in controller.power_limits if each not in gone],
    )


def _asset(outage: AssetOutage) -> tuple[str, str]:
    return outage.kind, outage.asset


def _whole(time: datetime) -> datetime:
    return time.astimezone(UTC).replace(microsecond=0)
