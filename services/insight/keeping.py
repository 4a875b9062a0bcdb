"""What the dispatcher stores for the console. A fault in it must never cost a site its plan."""

import logging

from msgspec.structs import replace

from dispatch.errors import InputError
from dispatch.inputs.prices import Prices
from dispatch.site.schema import Site
from services.dispatcher.ladder import Run
from services.dispatcher.memory import Memory
from services.dispatcher.worker import WorkerError
from services.insight.changes import changes
from services.insight.ledger import Ledger
from services.insight.own_day import drawn_up, failed, key_of
from telemetry.twin import Twin

log = logging.getLogger("clearwell")


def with_changes(site: Site, before: Memory, after: Memory) -> Memory:
    """The last plan is about to be forgotten, so this is the moment to compare."""
    if after.plan is None or after.plans == before.plans:
        return after
    try:
        return replace(after, changes=changes(site, before.plan, after.plan))
    except Exception:
        log.exception("%s: the plan could not be compared with the last", site.id)
        return replace(after, changes=[])


def new_ledger(
    site: Site, twin: Twin, memory: Memory, prices: Prices | None, run: Run
) -> Ledger | None:
    """None while the stored one will do."""
    old, key = memory.ledger, key_of(site, twin, memory.prices)
    if key is None or (old and old.key == key):
        return None
    try:
        return drawn_up(site, twin, memory.prices, prices, old, run)
    except (InputError, WorkerError) as error:
        return failed(key, old, str(error))
    except Exception as error:
        log.exception("%s: the day could not be replayed under its own controls", site.id)
        return failed(key, old, f"the replay failed ({type(error).__name__})")
