"""Flat prices by the m³: raw-water fees, treatment and conveyance."""

from dispatch.evaluation.bill import water_prices
from dispatch.model.formulation import Formulation, Rank, total


def add(m: Formulation) -> None:
    for meter, price in water_prices(m.problem).items():
        if meter.kind == "link":  # paid whichever way it runs
            ledger = [volumes for (link, _), volumes in m.carried.items() if link == meter.name]
        else:
            ledger = m.metered[meter]
        m.minimise(Rank.COST, total(price * term for terms in ledger for term in terms))
