"""Each zone takes its demand, less a shortfall where that cannot be met."""

from dispatch.model.formulation import Elastic, Formulation, Rank, Term, total
from dispatch.trace import Meter

# Customers draw until the tank is dry, so a shortfall is planned as late as it can be.
SOONER = 0.01
# Each further twentieth of a zone's demand weighs a little more, which spreads a shortfall.
SLICES = 20
DEEPER = 0.02


def add(m: Formulation) -> None:
    wanted = m.demand
    size = sum(sum(volumes) for volumes in wanted.values()) / max(len(wanted), 1) or 1.0
    for name, volumes in wanted.items():
        elastic, shortfall = Elastic("demand", name, Rank.SUPPLY, size), []
        for t, volume in enumerate(volumes):
            short = m.add_slack(elastic, m.edges[t], (name, t), most=max(volume, 0.0))
            if not m.site.drought:  # there, valves hold it back evenly
                m.minimise(Rank.SUPPLY, SOONER * (1 - m.edges[t] / m.edges[-1]) / size * short)
            shortfall.append(short)
        serve(m, name, shortfall)
        _spread(m, name, total(shortfall), sum(max(volume, 0.0) for volume in volumes), size)


def serve(m: Formulation, zone: str, shortfall: list[Term]) -> None:
    m.short[zone] = shortfall
    for t, (volume, short) in enumerate(zip(m.demand[zone], shortfall, strict=True)):
        m.inflow[zone][t] += [-volume, short]
        m.metered[Meter("zone", zone)][t] += [volume, -short]


def _spread(m: Formulation, zone: str, shortfall: Term, wanted: float, size: float) -> None:
    slices = [m.variable("short_slice", (zone, k), high=wanted / SLICES) for k in range(SLICES)]
    m.require("spread", (zone,), total(slices) == shortfall)
    deeper = DEEPER * m.site.zones[zone].weight / size
    m.minimise(Rank.SUPPLY, total(deeper * (k + 1) * part for k, part in enumerate(slices)))
