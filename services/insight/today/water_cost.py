"""What water costs, for both sides of today's comparison."""

import numpy as np

from dispatch.evaluation.bill import tiered
from dispatch.series import Array
from dispatch.site.schema import Site
from telemetry.twin import Twin


def water_cost(site: Site, name: str, volumes: Array, seconds: Array, before: float) -> Array:
    """What a source, plant or pipe charges for volumes that took so long to pass.

    `before` is what its contract had counted already.
    """
    if name in site.plants:
        price, contract = site.plants[name].price, site.plants[name].contract
    elif name in site.sources:
        price, contract = site.sources[name].fee, site.sources[name].contract
    else:
        price, contract = site.pipes[name].cost, None
    if contract is None:
        return price * volumes
    if contract.per == "period":  # only the day's volume is kept, so it is spread evenly
        periods = np.maximum(seconds / site.planning.period, 1.0)
        return price * volumes + periods * tiered(contract.tiers, volumes / periods)
    counted = tiered(contract.tiers, np.append(before + volumes, before))
    return np.asarray(price * volumes + counted[:-1] - counted[-1])


def bought_before(site: Site, twin: Twin, name: str) -> float:
    """What a monthly contract had counted by midnight."""
    seller = site.plants.get(name) or site.sources.get(name)
    if not (seller and seller.contract and seller.contract.per == "month"):
        return 0.0
    return twin.totals.this_month.get(name, 0.0) - twin.totals.today.get(name, 0.0)
