"""A plan in a few sentences: rations, broken limits, when it pumps, and what it costs."""

from collections.abc import Iterator

import numpy as np

from services.insight.why.evidence import Evidence, steers
from services.insight.why.reasons import CHEAP, DEAR
from services.stored_water import Comparison, Spent, added_m3, left_more_m3, price_per_m3
from services.words import counted, duration, figure, listed, money

MOST_RATES = 6


def summarise(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    yield from _rations(evidence)
    if not steers(plan):
        yield "No schedule is in force, so the site runs on its own controls."
        return
    meant = {"demand"} if evidence.site.rations else set()  # rationing is a shortfall
    if broken := [each for each in plan.violations if each.limit not in meant]:
        yield f"This plan breaks {counted(len(broken), 'limit')}."
    yield from _timing(evidence)
    if plan.outcome.times_s and (plan.cost or plan.baseline_cost):
        yield from _cost(evidence)


def _cost(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    verb = "costs" if plan.objective == "cost" else "takes"
    said = f"Over {duration(plan.horizon_s)} the plan {verb} {money(plan.cost, plan.currency)}"
    if plan.outcome.energy_kwh and not plan.baseline.energy_kwh:
        yield f"{said}. The site's own controls would run no pump, so they are no yardstick."
        return
    theirs = money(plan.baseline_cost, plan.currency)
    yield f"{said}, against {theirs} under the site's own controls."
    if unfair := _run_while_out(evidence):
        yield f"They are replayed as if {listed(unfair, 'pump')} could run."
    yield from _stored(evidence, is_fair=not (unfair or plan.violations))


def _run_while_out(evidence: Evidence) -> list[str]:
    """The pumps that the baseline uses and the plan may not. EPANET's controls know no outage."""
    site, own, found = evidence.site, evidence.plan.baseline, []
    times = np.array(own.times_s)
    for out in evidence.plan.grounds.tight if site.network else ():
        if out.limit == "outage" and out.asset in own.power_kw:
            within = (times[:-1] >= out.from_s) & (times[1:] <= out.until_s)
            if np.array(own.power_kw[out.asset])[within].any():
                found.append(out.asset)
    return list(dict.fromkeys(found))


def _stored(evidence: Evidence, is_fair: bool) -> Iterator[str]:
    """Water left in the tanks has been paid for. With a broken limit, no saving is claimed."""
    site, plan, own = evidence.site, evidence.plan, evidence.plan.baseline
    if abs(more := left_more_m3(site, plan.outcome, own)) < 1:
        return
    flows = (flow for name, flow in own.flows_m3s.items() if name in site.sources)
    drawn = sum(float(np.diff(own.times_s) @ flow) for flow in flows)
    price = price_per_m3(plan.baseline_cost - own.costs.demand_charge, drawn)
    compared = Comparison(
        Spent(plan.cost, price * added_m3(site, plan.outcome.levels_m)),
        Spent(plan.baseline_cost, price * added_m3(site, own.levels_m)),
    )
    said = f"It leaves {abs(more):,.0f} m³ {'more' if more > 0 else 'less'} in the tanks"
    if is_fair and compared.saving is not None:
        saved = compared.theirs.cost - compared.ours.cost
        amount = f"about {figure(abs(saved))} {plan.currency}".strip()
        said += f"; allowing for that, it {'saves' if saved >= 0 else 'loses'} {amount}"
    yield f"{said}."


def _rations(evidence: Evidence) -> Iterator[str]:
    if rations := evidence.plan.rations:
        name, ration = min(rations.items(), key=lambda each: each[1].filled)
        lowest = f", the lowest of {len(rations)}," * (len(rations) > 1)
        most = ration.allowed_m3_day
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
