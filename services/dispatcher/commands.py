"""What operators and other programs may ask of the dispatcher."""

from datetime import datetime
from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta, Struct, field

Id = Annotated[str, Meta(max_length=100)]
Time = Annotated[datetime, Meta(tz=True)]

MOST_PRICES = 2000


class Price(Struct, frozen=True, forbid_unknown_fields=True):
    """The price of a kWh, in the site's currency, for every pump. It may be negative."""

    start: Time = field(name="from")
    end: Time = field(name="until")
    per_kwh: Annotated[float, Meta(ge=-1e6, le=1e6)]

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise ValueError("`until` must be later than `from`")


Prices = Annotated[list[Price], Meta(max_length=MOST_PRICES)]


class PriceList(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """New prices. They replace the ones known for the same times."""

    v: Literal[1] = 1
    id: Id = ""
    prices: Prices

    def __post_init__(self) -> None:
        _check(self.prices)


class Command(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A request. Sent again with the same `id`, it changes nothing.

    `replan` asks for a new plan, `prices` brings new prices, and `restore` says that an `asset`
    that failed is back in service.
    """

    v: Literal[1] = 1
    id: Id = ""
    action: Literal["replan", "prices", "restore"]
    asset: Annotated[str, Meta(max_length=200)] = ""
    prices: Prices = []

    def __post_init__(self) -> None:
        if bool(self.asset) != (self.action == "restore"):
            raise ValueError("`restore` needs an `asset`, and no other action takes one")
        if self.action == "prices":
            _check(self.prices)
        elif self.prices:
            raise ValueError(f"`{self.action}` takes no `prices`")


def _check(prices: list[Price]) -> None:
    if not prices:
        raise ValueError("`prices` is empty")
    for first, second in pairwise(sorted(prices, key=lambda each: each.start)):
        if second.start < first.end:
            raise ValueError(f"there are two prices for {second.start.isoformat()}")
