"""What needs an operator now. One cause gives one item, so that the list stays worth reading."""

from typing import get_args

from services.insight.attention.from_dispatcher import dispatcher_items
from services.insight.attention.from_telemetry import telemetry_items
from services.insight.attention.items import Item, Severity, item
from services.runtime.fleet import Fleet


def attention(fleet: Fleet, name: str) -> list[Item]:
    """Worst first."""
    site, memory, now = fleet.sites[name], fleet.controller_states[name], fleet.now(name)
    items = dispatcher_items(fleet, name)
    if (snapshot := fleet.snapshots.get(name)) is None:
        items.append(item("note", "no_telemetry", "", "no telemetry has come yet"))
    else:
        items += telemetry_items(site, memory, snapshot.twin, now)
    return sorted(items, key=lambda each: get_args(Severity).index(each.severity))
