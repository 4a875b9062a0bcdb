"""The controller state after a restore from a backup.

Much may have happened since the backup was made, so its plan, mode and overrides are not used.
Its outages are kept, because only a person may put an asset back in service.
"""

from datetime import datetime, timedelta

from dispatch.language import N_, english
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.dispatcher.setpoints import Setpoint, release

RELEASES_LAST = timedelta(days=1)


def seq_at(moment: datetime) -> int:
    """A `seq` above all that were issued so far: the Unix time in milliseconds.

    No site issues a setpoint every millisecond for long, so this also holds after a restore.
    """
    return int(moment.timestamp() * 1000)


_FORCED = {
    "on": N_("{asset} forced on"),
    "off": N_("{asset} forced off"),
    "out": N_("{asset} forced out"),
}


def dropped_overrides(controller: ControllerState) -> list[str]:
    """The overrides that a restore drops, since operators may have removed them meanwhile."""
    forced = [
        _FORCED[each.state].format(asset=each.asset) for each in controller.overrides.values()
    ]
    reserves = controller.reserves.values()
    return forced + [
        english("{asset} kept above {level}", asset=each.asset, level=f"{each.level_m:g} m")
        for each in reserves
    ]


def restored_state(
    site: str, old: ControllerState, moment: datetime, made: datetime | None
) -> ControllerState:
    """Only releases are ordered, until an operator chooses a mode again."""
    seq = max(old.seq, seq_at(moment))
    ordered = {each.asset: each for each in reversed(old.setpoints) if each.kind == "order"}
    releases = [_release(each, n, moment) for n, each in enumerate(ordered.values(), seq + 1)]
    controller = ControllerState(
        setpoints=releases,
        seq=seq + len(releases),
        chosen_mode="advisory",
        plans=old.plans,
        prices=old.prices,
        commands=old.commands,
        refusals=old.refusals,
        entries=old.entries,
        outages=old.outages,
        power_limits=old.power_limits,
        alarms=old.alarms,
    )
    source = (
        english("the state is restored from the backup of {made:%Y-%m-%d %H:%M} UTC", made=made)
        if made
        else N_("the state is restored from a copy of the journal")
    )
    words = [source, N_("the mode is advisory")]
    words += [english("dropped: {message}", message=each) for each in dropped_overrides(old)]
    entry = AuditEntry(time=moment, site=site, action="restore_backup", message="; ".join(words))
    return controller.with_entry(entry)


def _release(order: Setpoint, seq: int, moment: datetime) -> Setpoint:
    """It starts when the order did. That time has passed even if the site's clock is behind."""
    at = min(order.at, moment)
    return release(order.site, order.asset, at, moment + RELEASES_LAST, "order", seq=seq)
