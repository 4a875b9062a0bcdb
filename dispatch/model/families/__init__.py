"""The formulation, a constraint family a file. To add one, write its file and list it here."""

from dispatch.model.families import (
    balance,
    demand,
    demand_charges,
    dips_and_peaks,
    energy,
    fairness,
    forced,
    hydraulics,
    mains,
    margins,
    modes,
    outages,
    plants,
    recirculation,
    reservoirs,
    shared_mains,
    sources,
    storage,
    sums,
    switching,
    tie_breaks,
    tiers,
    turnover,
    valves,
    water_prices,
    wear,
)

# Those that move water come first, since the rest limit and price what they have moved.
WATER = (
    storage.add,
    reservoirs.add,
    modes.add,
    hydraulics.add,
    demand.add,
    mains.add,
    forced.add,
    balance.add,
)
LIMITS = (
    switching.add,
    wear.add,
    sources.add,
    plants.add,
    valves.add,
    shared_mains.add,
    outages.add,
    turnover.add,
    sums.add,
    margins.add,
    dips_and_peaks.add,
    fairness.add,
)
COSTS = (
    energy.add,
    demand_charges.add,
    water_prices.add,
    tiers.add,
    recirculation.add,
    tie_breaks.add,
)
DISPATCH = (*WATER, *LIMITS, *COSTS)

# A study brings its own kind of demand. In months and shifts, no pump's switching is planned.
STUDY = (
    storage.add,
    reservoirs.add,
    modes.add,
    mains.add,
    balance.add,
    sources.add,
    plants.add,
    outages.add,
    sums.add,
    energy.add,
    water_prices.add,
)
