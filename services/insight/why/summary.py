"""A plan in a few sentences: rations, broken limits, when it pumps, and what it costs."""

from collections.abc import Iterator

import numpy as np

from services.insight.why.evidence import Evidence, steers
from services.insight.why.reasons import CHEAP, DEAR
from services.stored_water import left_more_m3
from services.words import counted, duration, figure, money

MOST_RATES = 6


def summarise(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    yield from _rations(evidence)
    if not steers(plan):
        yield "No schedule is in force, so the site runs on its own controls."
        return
    # Where a site rations, a shortfall is meant.
    if broken := [
        v for v in plan.violations if not (v.limit == "demand" and evidence.site.rations)
    ]:
        yield f"This plan breaks {counted(len(broken), 'limit')}."
    yield from _timing(evidence)
    if plan.outcome.times_s and (plan.cost or plan.baseline_cost):
        verb = "costs" if plan.objective == "cost" else "takes"
        ours, theirs = (money(each, plan.currency) for each in (plan.cost, plan.baseline_cost))
        yield (
            f"Over {duration(plan.horizon_s)} it {verb} {ours}, "
            f"against {theirs} under the site's own controls{_stored(evidence)}."
        )


def _stored(evidence: Evidence) -> str:
    """Water left in the tanks has been paid for."""
    more = left_more_m3(evidence.site, evidence.plan.outcome, evidence.plan.baseline)
    if abs(more) < 1:
        return ""
    return f", and leaves {abs(more):,.0f} m³ {'more' if more > 0 else 'less'} in the tanks"


def _rations(evidence: Evidence) -> Iterator[str]:
    if rations := evidence.plan.rations:
        name, ration = min(rations.items(), key=lambda each: each[1].filled)
        lowest, most = (
            f", the lowest of {len(rations)}," * (len(rations) > 1),
            ration.allowed_m3_day,
        )
        limit = "" if most is None else f", which allows {figure(most)} m³ a day"
        filled = f"{100 * ration.filled:.0f} % full"
        yield f"Reservoir {name}{lowest} is {filled}, in band {ration.band}{limit}."
    outcome = evidence.plan.outcome
    wanted, short = sum(outcome.demand_m3.values()), sum(outcome.shortfall_m3.values())
    if short > 0.005 * wanted > 0:
        yield f"Customers get {100 * (1 - short / wanted):.0f} % of their demand."


def _timing(evidence: Evidence) -> Iterator[str]:
    """Where in the tariff the energy is drawn. Market prices have no rates to name."""
    outcome, drawn = evidence.plan.outcome, np.zeros(3)
    has_rates = all(len(set(each)) <= MOST_RATES for each in outcome.prices_per_kwh.values())
    low, high = (0.0, 1.0) if has_rates else (CHEAP, DEAR)
    for pump, power in outcome.power_kw.items():
        tariff, times = evidence.tariff(pump), outcome.times_s
        energy = np.diff(times) * power
        ranks = np.array([tariff.rank(tariff.at(t)) if tariff.varies else 0.5 for t in times[:-1]])
        drawn += energy[ranks <= low].sum(), energy[ranks >= high].sum(), energy.sum()
    if drawn[:2].any():
        cheap, dear = (_share(each / drawn[2]) for each in drawn[:2])
        ends = ("the cheapest rate", "the dearest") if has_rates else ("low prices", "high ones")
        yield f"The plan draws {cheap} of its energy at {ends[0]}, and {dear} at {ends[1]}."


def _share(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.005 else "hardly any" if share else "none"
