"""The checks that involve more than one value of a site."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dispatch.site.checks import (
    gateways,
    local_control,
    mass_balance,
    names,
    network_scarcity,
    values,
    varying,
)
from dispatch.site.mistakes import Mistake
from dispatch.site.schema import Site

if TYPE_CHECKING:
    from dispatch.site.network_file import NetworkFile


def check(site: Site, inp: "NetworkFile | None" = None, *, whole: bool = True) -> Iterator[Mistake]:
    """All mistakes. If faulty parts were left out, `whole` is false and paths are not checked."""
    yield from names.mistakes(site, inp)
    yield from values.assets(site)
    yield from values.operation(site)
    yield from values.scarcity(site)
    yield from network_scarcity.mistakes(site, inp)
    yield from varying.mistakes(site)
    yield from local_control.mistakes(site, inp)
    yield from gateways.mistakes(site, whole)
    if inp is None:
        dangling = list(mass_balance.dangling_links(site))
        yield from dangling
        yield from mass_balance.mistakes(site)
        if whole and not dangling:
            yield from mass_balance.dead_ends(site)
            yield from mass_balance.pumps_in_series(site)
