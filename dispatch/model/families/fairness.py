"""Under drought rules, each zone is cut by one share all day, and all as alike as can be."""

from itertools import combinations

from dispatch.model.formulation import Formulation, Rank, total

# A zone is better cut evenly than cut off for some hours.
UNEVEN = 0.1


def add(m: Formulation) -> None:
    if not m.site.drought:
        return
    cuts = {}
    for name, volumes in m.demand.items():
        if (wanted := sum(volumes)) <= 0:
            continue
        cuts[name] = m.site.zones[name].weight * total(m.short[name]) / wanted
        deepest = m.variable("deepest_cut", (name,))
        m.minimise(Rank.FAIRNESS, UNEVEN * deepest)
        for t, short in enumerate(m.short[name]):
            short.lower = min(m.problem.cuts.get(name, 0.0), 1.0) * short.upper
            m.require("even_cut", (name, t), short <= volumes[t] * deepest)
    # Were two like zones cut unlike, meeting half way would lower this sum.
    for pair in combinations(cuts, 2):
        apart, difference = m.variable("apart", pair), cuts[pair[0]] - cuts[pair[1]]
        m.require("cut_more", pair, difference <= apart)
        m.require("cut_less", pair, -difference <= apart)
        m.minimise(Rank.FAIRNESS, apart / len(cuts))
