"""The mistakes that no single value shows."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dispatch.site.checks import assets, gateways, names, operation, scarcity, written
from dispatch.site.mistakes import Mistake
from dispatch.site.schema import Site

if TYPE_CHECKING:
    from dispatch.site.epanet_import import Outline


def check(site: Site, outline: "Outline | None" = None, *, whole: bool = True) -> Iterator[Mistake]:
    """`whole` is false where faulty parts were left out, so that no path through it is certain."""
    yield from names.mistakes(site, outline)
    yield from assets.mistakes(site)
    yield from operation.mistakes(site)
    yield from scarcity.mistakes(site)
    yield from gateways.mistakes(site, whole)
    if outline is None:
        dangling = list(written.dangling_links(site))
        yield from dangling
        yield from written.mistakes(site)
        if whole and not dangling:
            yield from written.dead_ends(site)
            yield from written.pumps_in_series(site)
