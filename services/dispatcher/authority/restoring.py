"""What may be believed of a memory from a backup. Much may have happened since it was made."""

from datetime import datetime, timedelta

from services.dispatcher.controller_state import AuditEntry, ControllerState, with_entries
from services.dispatcher.setpoints import Setpoint, release

RELEASES_LAST = timedelta(days=1)


def seq_at(moment: datetime) -> int:
    """Above any `seq` so far, since no site issues a setpoint each millisecond for long.

    Being the clock's, it also passes those that followed an earlier restore.
    """
    return int(moment.timestamp() * 1000)


def dropped(memory: ControllerState) -> list[str]:
    """The operators' wishes that a restore forgets, since they may have been lifted."""
    forced = [f"{each.asset} forced {each.state}" for each in memory.overrides.values()]
    reserves = [f"{each.asset} kept above {each.level_m:g} m" for each in memory.reserves.values()]
    return forced + reserves


def restored(
    site: str, old: ControllerState, moment: datetime, made: datetime | None
) -> ControllerState:
    """Nothing is ordered, but for releases, until an operator chooses a mode again."""
    seq = max(old.seq, seq_at(moment))
    ordered = {each.asset: each for each in reversed(old.setpoints) if each.kind == "order"}
    releases = [_release(each, n, moment) for n, each in enumerate(ordered.values(), seq + 1)]
    memory = ControllerState(
        setpoints=releases,
        seq=seq + len(releases),
        chosen_mode="advisory",
        plans=old.plans,
        prices=old.prices,
        commands=old.commands,
        refusals=old.refusals,
        entries=old.entries,
    )
    source = f"the backup of {made:%Y-%m-%d %H:%M} UTC" if made else "a copy of the journal"
    words = [f"the state is restored from {source}", "the mode is advisory"]
    words += [f"dropped: {each}" for each in dropped(old)]
    entry = AuditEntry(time=moment, site=site, action="restore_backup", message="; ".join(words))
    return with_entries(memory, entry)


def _release(order: Setpoint, seq: int, moment: datetime) -> Setpoint:
    """It keeps the order's own beginning, which has come even if the site's clock is behind."""
    at = min(order.at, moment)
    return release(order.site, order.asset, at, moment + RELEASES_LAST, "order", seq=seq)
