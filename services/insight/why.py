"""A plan's explanation, drawn from the plan's own data."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import Struct

from dispatch.plan import Plan
from dispatch.site.schema import Site
from services.dispatcher.overrides import Override
from services.insight.binding import Binding, binding
from services.insight.evidence import Evidence
from services.insight.reasons import CHEAP, DEAR
from services.insight.spending import held_m3
from services.insight.switches import Explained, switches
from services.insight.turns import turns
from services.insight.words import counted, duration, figure, money, sentence

MOST_RATES = 6


class Why(Struct, frozen=True):
    plan: str
    summary: str
    trigger: list[str]
    changes: list[str]
    binding: list[Binding]
    switches: list[Explained]


def why(
    site: Site, plan: Plan, changes: Sequence[str] = (), overrides: Sequence[Override] = ()
) -> Why:
    facts = Evidence(site, plan, overrides)
    # Under the site's own controls, a level at a limit is no choice of the plan's.
    limits = [each for each in binding(facts) if each.broken or _steers(plan)]
    said = " ".join(_summary(facts))
    each = sorted([*switches(facts), *turns(facts)], key=lambda switch: switch.at)
    return Why(plan.id, said, _trigger(site, plan), [*changes], limits, each)


def _steers(plan: Plan) -> bool:
    return bool(plan.schedule.switches or plan.schedule.flows)


def _trigger(site: Site, plan: Plan) -> list[str]:
    """Its causes, and then what the dispatcher made of them."""
    routine = {
        "timer": f"the regular review, every {duration(site.planning.replan_every)}",
        "first": "the site's first plan",
    }
    causes = [routine.get(cause.kind, cause.message) for cause in plan.causes]
    known = {part for cause in plan.causes for part in cause.message.split("; ")}
    rest = [
        part
        for part in plan.cause.split("; ")
        if part and part not in known and not re.fullmatch(r"and \d+ more", part)
    ]
    return [sentence(each) for each in dict.fromkeys([*causes, *rest]) if each]


def _summary(facts: Evidence) -> Iterator[str]:
    plan = facts.plan
    yield from _rations(facts)
    if not _steers(plan):
        yield "No schedule is in force, so the site runs on its own controls."
        return
    # Where a site rations, a shortfall is meant.
    if broken := [v for v in plan.violations if not (v.limit == "demand" and facts.site.rations)]:
        yield f"This plan breaks {counted(len(broken), 'limit')}."
    yield from _timing(facts)
    if plan.outcome.times_s and (plan.cost or plan.baseline_cost):
        verb = "costs" if plan.objective == "cost" else "takes"
        ours, theirs = (money(each, plan.currency) for each in (plan.cost, plan.baseline_cost))
        yield (
            f"Over {duration(plan.horizon_s)} it {verb} {ours}, "
            f"against {theirs} under the site's own controls{_stored(facts)}."
        )


def _stored(facts: Evidence) -> str:
    """Water left in the tanks has been paid for."""
    ends = (
        {n: v[-1] for n, v in o.levels_m.items()} for o in (facts.plan.outcome, facts.plan.baseline)
    )
    held = [held_m3(facts.site, each) for each in ends if each.keys() == facts.site.tanks.keys()]
    more = float(held[0] - held[1]) if len(held) == 2 else 0.0
    if abs(more) < 1:
        return ""
    return f", and leaves {abs(more):,.0f} m³ {'more' if more > 0 else 'less'} in the tanks"


def _rations(facts: Evidence) -> Iterator[str]:
    if rations := facts.plan.rations:
        name, ration = min(rations.items(), key=lambda each: each[1].filled)
        lowest, most = (
            f", the lowest of {len(rations)}," * (len(rations) > 1),
            ration.allowed_m3_day,
        )
        limit = "" if most is None else f", which allows {figure(most)} m³ a day"
        filled = f"{100 * ration.filled:.0f} % full"
        yield f"Reservoir {name}{lowest} is {filled}, in band {ration.band}{limit}."
    outcome = facts.plan.outcome
    wanted, short = sum(outcome.demand_m3.values()), sum(outcome.shortfall_m3.values())
    if short > 0.005 * wanted > 0:
        yield f"Customers get {100 * (1 - short / wanted):.0f} % of their demand."


def _timing(facts: Evidence) -> Iterator[str]:
    """Where in the tariff the energy is drawn. Market prices have no rates to name."""
    outcome, drawn = facts.plan.outcome, np.zeros(3)
    has_rates = all(len(set(each)) <= MOST_RATES for each in outcome.prices_per_kwh.values())
    low, high = (0.0, 1.0) if has_rates else (CHEAP, DEAR)
    for pump, power in outcome.power_kw.items():
        tariff, times = facts.tariff(pump), outcome.times_s
        energy = np.diff(times) * power
        ranks = np.array([tariff.rank(tariff.at(t)) if tariff.varies else 0.5 for t in times[:-1]])
        drawn += energy[ranks <= low].sum(), energy[ranks >= high].sum(), energy.sum()
    if drawn[:2].any():
        cheap, dear = (_share(each / drawn[2]) for each in drawn[:2])
        ends = ("the cheapest rate", "the dearest") if has_rates else ("low prices", "high ones")
        yield f"The plan draws {cheap} of its energy at {ends[0]}, and {dear} at {ends[1]}."


def _share(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.005 else "hardly any" if share else "none"
