"""The options that name a file of energy prices."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dispatch.errors import InputError
from services.cli.tables import DatedTableFlags

if TYPE_CHECKING:
    from dispatch.inputs.prices import Prices
    from dispatch.series import Steps
    from dispatch.site.schema import Site

PriceFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="Energy prices, by clock hour or by date, for every pump."),
]
PriceColumn = Annotated[
    str | None, Option(metavar="NAME", help="The column of prices, if there are several.")
]
PriceUnit = Annotated[
    str | None, Option(metavar="UNIT", help="Their unit, such as EUR/MWh, if the file has none.")
]


@dataclass(frozen=True)
class _PriceSource:
    """A base of its own, so that these come first in the help."""

    prices: PriceFile = None
    price_column: PriceColumn = None
    price_unit: PriceUnit = None


@dataclass(frozen=True)
class PriceOptions(DatedTableFlags, _PriceSource):
    HEADING = "Prices"

    def read(self, site: "Site", prefix: str = "--") -> "tuple[Site, Prices | None]":
        """The prices, if any were given, and the site in their currency."""
        if self.prices is None:
            if self != PriceOptions():
                raise InputError("an option describes a file of prices, but --prices names none")
            return site, None
        from dispatch.inputs.prices import read_prices
        from dispatch.inputs.units import same_currency

        prices = read_prices(
            self.prices,
            timezone=site.zone_info,
            column=self.price_column,
            unit=self.price_unit,
            options=self.for_table(prefix),
        )
        if site.currency and prices.currency and not same_currency(site.currency, prices.currency):
            cause = f"the prices are in {prices.currency}, but the site counts in {site.currency}"
            raise InputError(cause, self.prices)
        return site.model_copy(update={"currency": site.currency or prices.currency}), prices


def prices_over(prices: "Prices", start: datetime, seconds: float) -> "Steps":
    """For a command that has `--start`. Raises InputError unless every moment has a price."""
    try:
        return prices.over(start, seconds)
    except InputError as error:
        raise InputError(f"{error.cause}, or move it with --start", error.file) from None
