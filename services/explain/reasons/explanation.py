"""A plan's whole explanation: its summary, its trigger, its binding limits and its switches."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import Struct

from dispatch.evaluation import raw_water
from dispatch.plan import Plan
from dispatch.site.schema import Site
from services.dispatcher.overrides import Override
from services.dispatcher.setpoints import is_steering
from services.explain.reasons.binding import LimitExplanation, explain_limits
from services.explain.reasons.evidence import CHEAP, EXPENSIVE, Evidence
from services.explain.reasons.switches import SwitchExplanation, explain_switches
from services.explain.stored_water import UNSOUND_BASELINE, compare_plan, left_more_m3
from services.explain.words import counted, duration, figure, listed, money, more_or_less, sentence
from telemetry.events import EventKind

# A tariff with more different prices than this is a market price, and has no rates to name.
MAX_RATES = 6


class Explanation(Struct, frozen=True):
    plan: str
    summary: str
    trigger: list[str]
    changes: list[str]
    binding: list[LimitExplanation]
    switches: list[SwitchExplanation]


def explain_plan(
    site: Site, plan: Plan, changes: Sequence[str] = (), overrides: Sequence[Override] = ()
) -> Explanation:
    """`changes` are the sentences that compare it with the plan before it."""
    evidence = Evidence(site, plan, overrides)
    # Under local control, a level at a limit is not the plan's choice.
    limits = [each for each in explain_limits(evidence) if each.broken or is_steering(plan)]
    summary, switches = " ".join(_summary(evidence)), explain_switches(evidence)
    return Explanation(plan.id, summary, _trigger(site, plan), [*changes], limits, switches)


def _trigger(site: Site, plan: Plan) -> list[str]:
    """The plan's events, and then what the dispatcher decided."""
    routine: dict[str, str] = {
        EventKind.TIMER: f"the regular review, every {duration(site.planning.replan_every)}",
        EventKind.FIRST_PLAN: "the site's first plan",
    }
    causes = [routine.get(cause.kind, cause.message) for cause in plan.causes]
    known = {part for cause in plan.causes for part in cause.message.split("; ")}
    parts = (part for part in plan.cause.split("; ") if part not in known)
    rest = [part for part in parts if not re.fullmatch(r"and \d+ more", part)]
    return [sentence(each) for each in dict.fromkeys([*causes, *rest]) if each]


# --- The summary: rations, broken limits, when the plan pumps, and what it costs ---


def _summary(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    yield from _rations(evidence)
    if not is_steering(plan):
        yield "No schedule is in force, so the site is under local control."
        return
    intended = {"demand"} if evidence.site.rations else set()  # rationing is a shortfall
    if broken := [each for each in plan.violations if each.limit not in intended]:
        yield f"This plan breaks {counted(len(broken), 'limit')}."
    yield from _treatment(evidence)
    yield from _timing(evidence)
    if plan.outcome.times_s and (plan.cost or plan.baseline_cost):
        yield from _cost(evidence)


def _cost(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    verb = "costs" if plan.objective == "cost" else "takes"
    words = f"Over {duration(plan.horizon_s)} the plan {verb} {money(plan.cost, plan.currency)}"
    if plan.outcome.energy_kwh and not plan.baseline.energy_kwh:
        yield f"{words}. Local control would run no pump, so the costs cannot be compared."
        return
    if plan.baseline.unsound:
        yield f"{words}. The costs cannot be compared, because {UNSOUND_BASELINE}."
        return
    theirs = money(plan.baseline_cost, plan.currency)
    yield f"{words}, against {theirs} under local control."
    if unfair := _run_while_out(evidence):
        yield f"Local control is simulated as if {listed(unfair, 'pump')} could run."
    yield from _stored_water(evidence, is_fair=not (unfair or plan.violations))


def _run_while_out(evidence: Evidence) -> list[str]:
    """The pumps that the baseline uses and the plan may not. EPANET's controls ignore outages."""
    site, baseline, found = evidence.site, evidence.plan.baseline, []
    times = np.array(baseline.times_s)
    for out in evidence.plan.rationale.binding if site.network else ():
        if out.limit == "outage" and out.asset in baseline.power_kw:
            within = (times[:-1] >= out.from_s) & (times[1:] <= out.until_s)
            if np.array(baseline.power_kw[out.asset])[within].any():
                found.append(out.asset)
    return list(dict.fromkeys(found))


def _stored_water(evidence: Evidence, is_fair: bool) -> Iterator[str]:
    """Water left in the tanks has been paid for. With a broken limit, no saving is claimed."""
    site, plan, baseline = evidence.site, evidence.plan, evidence.plan.baseline
    if abs(more := left_more_m3(site, plan.outcome, baseline)) < 1:
        return
    compared = compare_plan(site, plan)
    words = f"It leaves {more_or_less(more)} in the tanks"
    if is_fair and compared.saving is not None:
        saved = compared.theirs.cost - compared.ours.cost
        amount = f"about {figure(abs(saved))} {plan.currency}".strip()
        words += f"; allowing for that, it {'saves' if saved >= 0 else 'loses'} {amount}"
    yield f"{words}."


def _rations(evidence: Evidence) -> Iterator[str]:
    if rations := evidence.plan.rations:
        name, ration = min(rations.items(), key=lambda each: each[1].filled)
        lowest = f", the lowest of {len(rations)}," if len(rations) > 1 else ""
        most = ration.allowed_m3_day
        limit = "" if most is None else f", which allows {figure(most)} m³ a day"
        filled = f"{100 * ration.filled:.0f} % full"
        yield f"Reservoir {name}{lowest} is {filled}, in band {ration.band}{limit}."
    outcome = evidence.plan.outcome
    wanted, short = sum(outcome.demand_m3.values()), sum(outcome.shortfall_m3.values())
    if short > 0.005 * wanted > 0:
        yield f"Customers get {100 * (1 - short / wanted):.0f} % of their demand."


def _treatment(evidence: Evidence) -> Iterator[str]:
    """What the raw water does to the plants, and how the plan then shares out their work."""
    site, outcome = evidence.site, evidence.plan.outcome
    if not (effects := list(raw_water.effects(site, evidence.plan.rationale.raw_water))):
        return
    yield from effects
    for name in (name for name in site.plants if name in outcome.flows_m3s):
        flow = 1e3 * np.average(outcome.flows_m3s[name], weights=np.diff(outcome.times_s))
        yield f"In this plan, plant {name} treats {figure(flow)} L/s on average."


def _timing(evidence: Evidence) -> Iterator[str]:
    """The shares of the energy that are drawn at low and at high prices."""
    outcome, drawn = evidence.plan.outcome, np.zeros(3)
    has_rates = all(len(set(each)) <= MAX_RATES for each in outcome.prices_per_kwh.values())
    low, high = (0.0, 1.0) if has_rates else (CHEAP, EXPENSIVE)
    for pump, power in outcome.power_kw.items():
        price, times = evidence.prices(pump), outcome.times_s
        energy = np.diff(times) * power
        ranks = np.array([price.rank(price.at(t)) if price.varies else 0.5 for t in times[:-1]])
        drawn += energy[ranks <= low].sum(), energy[ranks >= high].sum(), energy.sum()
    if drawn[:2].any():
        cheap, expensive = (_share(each / drawn[2]) for each in drawn[:2])
        at_low = "the cheapest rate" if has_rates else "low prices"
        at_high = "the most expensive" if has_rates else "high ones"
        yield f"The plan draws {cheap} of its energy at {at_low}, and {expensive} at {at_high}."


def _share(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.005 else "hardly any" if share else "none"
