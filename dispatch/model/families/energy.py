"""Pump energy at each period's mean price, which may be negative."""

from dispatch.model.formulation import Formulation, Rank, total


def add(m: Formulation) -> None:
    for pump, joules in m.energy.items():
        paid = zip(prices(m, pump), joules, strict=True)
        m.minimise(Rank.COST, total(price * term for price, terms in paid for term in terms))


def prices(m: Formulation, pump: str) -> list[float]:
    """What a pump pays for a joule in each period."""
    price = m.problem.prices[m.site.tariff_of(pump)]
    return list(m.problem.means(price, m.network.edges).tolist())
