"""The commands that operators and other programs send to the dispatcher, and their checks.

These checks find bad input, and need only the site. `authority.execution` carries commands out.
"""

from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct, field

from dispatch.clock import outage_span
from dispatch.errors import InputError
from dispatch.site.mistakes import suggestion
from dispatch.site.operation import Mode
from dispatch.site.schema import Site
from services.dispatcher.assets import AssetKind, kinds_of
from services.dispatcher.gateway_reports import GatewayReport
from services.dispatcher.overrides import PumpState

Id = Annotated[str, Meta(max_length=100)]
Time = Annotated[datetime, Meta(tz=True)]
Words = Annotated[str, Meta(max_length=500)]
Action = Literal[
    "replan",
    "prices",
    "restore",
    "approve",
    "reject",
    "force",
    "reserve",
    "lift",
    "mode",
    "acknowledge",
    "shelve",
    "unshelve",
    "outage",
    "power_limit",
    "cancel",
    "trust_model",
    "gateway",
]

MODES: tuple[Mode, ...] = get_args(Mode)  # from the least authority to the most
MAX_PRICES_SENT = 2000
# A longer override belongs in the site file, or is a typing mistake.
LONGEST_OVERRIDE = timedelta(days=90)
# For each action, the keys that it needs, and those that it may have.
_KEYS: dict[Action, tuple[set[str], set[str]]] = {
    "replan": (set(), set()),
    "prices": (set(), {"prices"}),
    "restore": ({"asset"}, {"kind"}),
    "approve": ({"plan"}, set()),
    "reject": ({"plan"}, set()),
    "force": ({"asset", "state", "until"}, {"running"}),
    "reserve": ({"asset", "level_m"}, {"until"}),
    "lift": ({"asset"}, set()),
    "mode": ({"mode"}, set()),
    "acknowledge": ({"alarm"}, set()),
    "shelve": ({"alarm", "until"}, set()),
    "unshelve": ({"alarm"}, set()),
    "outage": ({"asset"}, {"kind", "from", "until", "running"}),
    "power_limit": ({"power_kw", "until"}, {"from"}),
    "cancel": ({"target"}, set()),
    "trust_model": (set(), set()),
    "gateway": ({"gateway"}, set()),
}
# The actions whose effect on a plan can be tried first.
TRIABLE: tuple[Action, ...] = (
    "force", "reserve", "lift", "outage", "power_limit", "cancel", "restore", "mode"
)  # fmt: skip
_ALL_KEYS = sorted({key for needs, may in _KEYS.values() for key in needs | may})


class Price(Struct, frozen=True, forbid_unknown_fields=True):
    """The price of a kWh, in the site's currency, for every pump. It may be negative."""

    start: Time = field(name="from")
    end: Time = field(name="until")
    per_kwh: Annotated[float, Meta(ge=-1e6, le=1e6)]

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise ValueError("`until` must be later than `from`")


_Prices = Annotated[list[Price], Meta(max_length=MAX_PRICES_SENT)]


class PriceList(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """New prices. They replace the ones known for the same times."""

    v: Literal[1] = 1
    id: Id = ""
    prices: _Prices

    def __post_init__(self) -> None:
        _check_prices(self.prices)


class Command(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A request. Sent again with the same `id`, it changes nothing.

    `replan` asks for a new plan, `prices` brings new prices, and `restore` says that an `asset`
    that failed, or a tank's level sensor, is back in service. `approve` and `reject` answer the
    `plan` that waits. `force` holds a pump in a `state` `until` a time, `reserve` gives a tank's
    reserve a `level_m`, and `lift` ends either. `mode` chooses the site's mode.

    `acknowledge`, `shelve` (`until` a time) and `unshelve` take the id of an `alarm`.
    `gateway` brings the report of a `gateway`.

    `outage` takes an `asset` out of service `from` a time, or now, until a `restore`. Its `until`
    is only the expected end. `kind` tells assets of one name apart. `power_limit` keeps all pumps
    under `power_kw` `from` a time `until` another. `cancel` removes a power limit, or an outage
    that has not begun: its `target` is the `id` of that command. `trust_model` lets plans use a
    model whose verdict is unsafe.

    The API sets `by`, `time`, and `refused`, which is the reason if it has refused the command.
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
    alarm: Words = ""
    kind: AssetKind | None = None
    start: Time | None = field(default=None, name="from")
    power_kw: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    target: Id = ""
    gateway: GatewayReport | None = None
    note: Words = ""
    by: Annotated[str, Meta(max_length=200)] = ""
    time: Time | None = None
    refused: Annotated[str, Meta(max_length=1000)] = ""

    def __post_init__(self) -> None:
        needs, may = _KEYS[self.action]
        for key in _ALL_KEYS:
            is_given = getattr(self, "start" if key == "from" else key) not in (None, "", [])
            if key in needs and not is_given:
                raise ValueError(f"`{self.action}` needs `{key}`")
            if is_given and key not in needs | may:
                raise ValueError(f"`{self.action}` takes no `{key}`")
        if self.start and self.until and self.until <= self.start:
            raise ValueError("`until` must be later than `from`")
        if self.action == "prices":
            _check_prices(self.prices)


class WhatIf(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Commands to suppose, and a factor on every demand."""

    v: Literal[1] = 1
    commands: Annotated[list[Command], Meta(max_length=100)] = []
    demand_factor: Annotated[float, Meta(ge=0.1, le=10)] = 1.0

    def __post_init__(self) -> None:
        if any(each.action not in TRIABLE or each.mode for each in self.commands):
            raise ValueError("a what-if takes only overrides, outages and power limits")


def _check_prices(prices: list[Price]) -> None:
    if not prices:
        raise ValueError("`prices` is empty")
    for first, second in pairwise(sorted(prices, key=lambda each: each.start)):
        if second.start < first.end:
            raise ValueError(f"there are two prices for {second.start.isoformat()}")


# --- Checks against the site ---


def check_command(site: Site, command: Command) -> None:
    """Raise InputError if a command does not fit the site, as when a name is misspelt."""
    _check_asset(site, command)
    if command.running is not None:
        if command.asset not in site.pumps or command.kind not in (None, "pump"):
            raise InputError("only a station of pumps takes `running`")
        _check_running(site.pumps[command.asset].count, command)
    if command.level_m is not None:
        tank = site.tanks[command.asset]
        if not tank.min_level <= command.level_m < tank.max_level:
            span = f"from {tank.min_level:g} m to below {tank.max_level:g} m"
            raise InputError(f"the reserve of {command.asset} must be {span}")
    if command.mode and MODES.index(command.mode) > MODES.index(site.control.mode):
        raise InputError(f"the file of {site.id} allows no mode above {site.control.mode}")


def check_until(site: Site, command: Command, now: float, *, is_stored: bool = False) -> None:
    """Raise InputError if the command's times are not valid at `now` on the site's clock.

    A stored command may be read late. An outage then still holds, since only a person ends it.
    """
    moment, may_be_past = datetime.fromtimestamp(now, UTC), is_stored and command.action == "outage"
    clock = f"the site's clock says {moment:%Y-%m-%dT%H:%M:%SZ}"
    ahead = (command.start or moment) - moment
    if (ahead if may_be_past else abs(ahead)) > LONGEST_OVERRIDE:
        raise InputError(f"`from` is more than {LONGEST_OVERRIDE.days} days away: {clock}")
    if command.until is None:
        return
    left = command.until - moment
    if left < timedelta(seconds=1) and not may_be_past:
        raise InputError(f"`until` is in the past: {clock}")
    if left > LONGEST_OVERRIDE:
        raise InputError(f"`until` is more than {LONGEST_OVERRIDE.days} days ahead: {clock}")
    running = (command.running or 1) if command.state == "on" else 0
    if running and meets_outage(site, command.asset, running, moment, command.until):
        raise InputError(f"the site file has an outage of {command.asset} in that time")


def meets_outage(site: Site, pump: str, running: int, start: datetime, end: datetime) -> bool:
    """Whether the site file leaves fewer than `running` pumps in service at some time."""
    count = site.pumps[pump].count
    outages = (o for o in site.outages if o.asset == pump and running > count - (o.count or count))
    spans = (outage_span(site, outage, start) for outage in outages)
    return any(begins < (end - start).total_seconds() and ends > 0 for begins, ends in spans)


def _check_asset(site: Site, command: Command) -> None:
    if command.action in ("outage", "restore"):
        first, *others = kinds_of(site, command.asset, command.kind)
        if command.action == "outage" and others and first != "pump":
            both = f"a {first} and a {others[0]}"
            raise InputError(f"{command.asset} is the name of {both}, so give the `kind`")
        return
    kinds = {
        "force": ("pump", [*site.pumps]),
        "reserve": ("tank", [*site.tanks]),
        "lift": ("pump or tank", [*site.pumps, *site.tanks]),
    }
    kind, names = kinds.get(command.action, ("", [""]))
    if command.asset not in names:
        hint = suggestion(command.asset, names)
        raise InputError(f"{site.id} has no {kind} {command.asset!r}{hint}")


def _check_running(count: int, command: Command) -> None:
    state = command.state or "out"
    least, most = {"on": (1, count), "out": (0, count - 1)}.get(state, (0, 0))
    if not least <= (command.running or 0) <= most:
        span = f"from {least} to {most}" if least < most else least
        has = f"{command.asset} has {count} {'pumps' if count > 1 else 'pump'}"
        raise InputError(f"{has}, so with `{state}`, `running` must be {span}")
