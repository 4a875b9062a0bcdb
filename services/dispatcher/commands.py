"""What operators and other programs may ask of the dispatcher."""

from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from dispatch.site.operation import Mode
from services.dispatcher.overrides import PumpState

Id = Annotated[str, Meta(max_length=100)]
Time = Annotated[datetime, Meta(tz=True)]
Words = Annotated[str, Meta(max_length=500)]
Action = Literal[
    "replan", "prices", "restore", "approve", "reject", "force", "reserve", "lift", "mode"
]

MOST_PRICES = 2000
# For each action, the keys that it needs, and those that it may have.
_KEYS: dict[Action, tuple[set[str], set[str]]] = {
    "replan": (set(), set()),
    "prices": (set(), {"prices"}),
    "restore": ({"asset"}, set()),
    "approve": ({"plan"}, set()),
    "reject": ({"plan"}, set()),
    "force": ({"asset", "state", "until"}, {"running"}),
    "reserve": ({"asset", "level_m"}, {"until"}),
    "lift": ({"asset"}, set()),
    "mode": ({"mode"}, set()),
}
_ALL_KEYS = sorted({key for needs, may in _KEYS.values() for key in needs | may})


class Price(Struct, frozen=True, forbid_unknown_fields=True):
    """The price of a kWh, in the site's currency, for every pump. It may be negative."""

    start: Time = field(name="from")
    end: Time = field(name="until")
    per_kwh: Annotated[float, Meta(ge=-1e6, le=1e6)]

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise ValueError("`until` must be later than `from`")


_Prices = Annotated[list[Price], Meta(max_length=MOST_PRICES)]


class PriceList(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """New prices. They replace the ones known for the same times."""

    v: Literal[1] = 1
    id: Id = ""
    prices: _Prices

    def __post_init__(self) -> None:
        _check(self.prices)


class Command(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A request. Sent again with the same `id`, it changes nothing.

    `replan` asks for a new plan, `prices` brings new prices, and `restore` says that an `asset`
    that failed is back in service. `approve` and `reject` answer the `plan` that waits. `force`
    holds a pump in a `state` `until` a time, `reserve` gives a tank's reserve a `level_m`, and
    `lift` ends either. `mode` chooses the site's mode.

    The API sets `by`, `time`, and `refused`, which is the reason if it has turned a command down.
    """

    v: Literal[1] = 1
    id: Id = ""
    action: Action
    asset: Annotated[str, Meta(max_length=200)] = ""
    prices: _Prices = []
    plan: Id = ""
    state: PumpState | None = None
    running: int | None = None
    level_m: float | None = None
    until: Time | None = None
    mode: Mode | None = None
    note: Words = ""
    by: Annotated[str, Meta(max_length=200)] = ""
    time: Time | None = None
    refused: Annotated[str, Meta(max_length=1000)] = ""

    def __post_init__(self) -> None:
        needs, may = _KEYS[self.action]
        for key in _ALL_KEYS:
            is_given = getattr(self, key) not in (None, "", [])
            if key in needs and not is_given:
                raise ValueError(f"`{self.action}` needs `{key}`")
            if is_given and key not in needs | may:
                raise ValueError(f"`{self.action}` takes no `{key}`")
        if self.action == "prices":
            _check(self.prices)


class WhatIf(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Overrides to suppose beside those in force, and a factor on every demand."""

    v: Literal[1] = 1
    commands: Annotated[list[Command], Meta(max_length=100)] = []
    demand_factor: Annotated[float, Meta(ge=0.1, le=10)] = 1.0

    def __post_init__(self) -> None:
        if any(each.action not in ("force", "reserve", "lift") for each in self.commands):
            raise ValueError("a what-if takes only `force`, `reserve` and `lift` commands")


def _check(prices: list[Price]) -> None:
    if not prices:
        raise ValueError("`prices` is empty")
    for first, second in pairwise(sorted(prices, key=lambda each: each.start)):
        if second.start < first.end:
            raise ValueError(f"there are two prices for {second.start.isoformat()}")
