"""A site counts in one currency, which any of its prices may state."""

from collections.abc import Iterator
from typing import Any

from dispatch.inputs.units import currency_code, currency_of, same_currency
from dispatch.site.mistakes import Mistake, Place

_PRICES = {"price", "fee", "cost", "demand_charge"}


def settle_currency(data: dict[str, Any]) -> tuple[dict[str, str], list[Mistake]]:
    """The site's `currency` key, if anything states one, and the prices that conflict with it."""
    stated = data.get("currency") or ""
    if not isinstance(stated, str):
        return {}, []
    currency, whose, mistakes = currency_code(stated), "the site's currency is", []
    for place, found in _stated(data, ()):
        if not currency:
            currency, whose = found, f"{'.'.join(map(str, place[:2]))} is priced in"
        elif not same_currency(found, currency):
            mistakes.append(Mistake(place, f"is in {found}, but {whose} {currency}"))
        elif currency == "$":
            currency = found
    return {"currency": currency} if currency else {}, mistakes


def _stated(value: object, place: Place) -> Iterator[tuple[Place, str]]:
    # Aliases can nest deeper than the file does, but no price lies deeper than a tier's.
    if isinstance(value, dict | list) and len(place) < 6:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _stated(item, (*place, key))
    elif isinstance(value, str) and place[-1] in _PRICES and (found := currency_of(value)):
        yield place, found
