"""The mistakes that no single value shows."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dispatch.site.checks import gateways, mass_balance, names, values
from dispatch.site.mistakes import Mistake
from dispatch.site.schema import Site

if TYPE_CHECKING:
    from dispatch.site.network_file import Outline


def check(site: Site, outline: "Outline | None" = None, *, whole: bool = True) -> Iterator[Mistake]:
    """`whole` is false where faulty parts were left out, so that no path through it is certain."""
    yield from names.mistakes(site, outline)
    yield from values.assets(site)
    yield from values.operation(site)
    yield from values.scarcity(site)
    yield from gateways.mistakes(site, whole)
    if outline is None:
        dangling = list(mass_balance.dangling_links(site))
        yield from dangling
        yield from mass_balance.mistakes(site)
        if whole and not dangling:
            yield from mass_balance.dead_ends(site)
            yield from mass_balance.pumps_in_series(site)
