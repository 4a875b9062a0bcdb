"""Water bought in blocks. Where a later block is cheaper, binaries make the earlier fill first."""

from itertools import pairwise

from dispatch.evaluation.bill import purchases
from dispatch.model.big_m import most_passed
from dispatch.model.formulation import Formulation, Key, Rank, Term, total
from dispatch.site.nodes import Tier


def add(m: Formulation) -> None:
    for meter, tiers, edges, before in purchases(m.problem):
        for (begins, ends), so_far in zip(pairwise(edges.tolist()), before.tolist(), strict=True):
            blocks = _blocks_left(tiers, so_far, most_passed(m, meter, begins, ends))
            _buy(m, (meter.name, round(begins)), m.passed_between(meter, begins, ends), blocks)


def _blocks_left(tiers: list[Tier], so_far: float, most: float) -> list[tuple[float, float]]:
    """The size and price of each block that lies within reach."""
    blocks, floor = [], so_far
    for tier in tiers:
        ceiling = so_far + most if tier.up_to is None else min(tier.up_to, so_far + most)
        if ceiling > floor:
            blocks.append((ceiling - floor, tier.price))
            floor = ceiling
    return blocks


def _buy(m: Formulation, key: Key, volume: Term, blocks: list[tuple[float, float]]) -> None:
    if not blocks:
        return
    sizes, prices = zip(*blocks, strict=True)
    bought = [m.variable("bought", (*key, k), high=size) for k, size in enumerate(sizes)]
    m.require("all_paid_for", key, total(bought) >= volume)
    m.minimise(Rank.COST, total(price * part for price, part in zip(prices, bought, strict=True)))
    if list(prices) == sorted(prices):
        return
    for k in range(1, len(blocks)):
        reached = m.choice("tier_reached", (*key, k), volume - sum(sizes[:k]))
        m.require("earlier_tier_full", (*key, k), bought[k - 1] >= sizes[k - 1] * reached)
        m.require("later_tier_shut", (*key, k), bought[k] <= sizes[k] * reached)
