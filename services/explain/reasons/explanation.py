"""A plan's whole explanation: its summary, its trigger, its binding limits and its switches."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import Struct

from dispatch.evaluation import raw_water
from dispatch.language import N_, _, formats, ngettext, reader, translated
from dispatch.plan import Plan
from dispatch.site.schema import Site
from services.dispatcher.overrides import Override
from services.dispatcher.setpoints import is_steering
from services.explain.reasons.binding import LimitExplanation, explain_limits
from services.explain.reasons.evidence import CHEAP, EXPENSIVE, Evidence
from services.explain.reasons.switches import SwitchExplanation, explain_switches
from services.explain.stored_water import UNSOUND_BASELINE, compare_plan, left_more_m3
from services.explain.words import duration, figure, listed, money, sentence, volume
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
        EventKind.TIMER: _(
            "the regular review, every {span}", span=duration(site.planning.replan_every)
        ),
        EventKind.FIRST_PLAN: _("the site's first plan"),
    }
    causes = [routine.get(cause.kind) or translated(cause.message) for cause in plan.causes]
    known = {part for cause in plan.causes for part in cause.message.split("; ")}
    parts = (part for part in plan.cause.split("; ") if part not in known)
    rest = [translated(part) for part in parts if not re.fullmatch(r"and \d+ more", part)]
    return [sentence(each) for each in dict.fromkeys([*causes, *rest]) if each]


# --- The summary: rations, broken limits, when the plan pumps, and what it costs ---


def _summary(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    yield from _rations(evidence)
    if not is_steering(plan):
        yield _("No schedule is in force, so the site is under local control.")
        return
    intended = {"demand"} if evidence.site.rations else set()  # rationing is a shortfall
    if broken := [each for each in plan.violations if each.limit not in intended]:
        yield ngettext(
            "This plan breaks {count} limit.", "This plan breaks {count} limits.", len(broken)
        )
    yield from _treatment(evidence)
    yield from _timing(evidence)
    if plan.outcome.times_s and (plan.cost or plan.baseline_cost):
        yield from _cost(evidence)


def _cost(evidence: Evidence) -> Iterator[str]:
    plan = evidence.plan
    message = (
        N_("Over {span} the plan costs {cost}")
        if plan.objective == "cost"
        else N_("Over {span} the plan takes {cost}")
    )
    words = _(message, span=duration(plan.horizon_s), cost=money(plan.cost, plan.currency))
    if plan.outcome.energy_kwh and not plan.baseline.energy_kwh:
        yield f"{words}."
        yield _("Local control would run no pump, so the costs cannot be compared.")
        return
    if plan.baseline.unsound:
        yield f"{words}."
        yield _("The costs cannot be compared, because {reason}.", reason=_(UNSOUND_BASELINE))
        return
    theirs = money(plan.baseline_cost, plan.currency)
    yield _("{ours}, against {theirs} under local control.", ours=words, theirs=theirs)
    if unfair := _run_while_out(evidence):
        yield ngettext(
            "Local control is simulated as if pump {names} could run.",
            "Local control is simulated as if pumps {names} could run.",
            len(unfair),
            names=listed(unfair),
        )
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
    message = (
        N_("It leaves {volume} more in the tanks")
        if more > 0
        else N_("It leaves {volume} less in the tanks")
    )
    words = _(message, volume=volume(abs(more), ",.0f"))
    if is_fair and compared.saving is not None:
        saved = compared.theirs.cost - compared.ours.cost
        message = (
            N_("allowing for that, it saves about {amount}")
            if saved >= 0
            else N_("allowing for that, it loses about {amount}")
        )
        amount = f"{figure(abs(saved))} {plan.currency}".strip()
        words += "; " + _(message, amount=amount)
    yield f"{words}."


def _rations(evidence: Evidence) -> Iterator[str]:
    if rations := evidence.plan.rations:
        name, ration = min(rations.items(), key=lambda each: each[1].filled)
        who = _(
            N_("Reservoir {name}, the lowest of {count},")
            if len(rations) > 1
            else N_("Reservoir {name}"),
            name=formats.name(name),
            count=len(rations),
        )
        most = ration.allowed_m3_day
        message = (
            N_("{who} is {percent:.0f} % full, in band {band}.")
            if most is None
            else N_("{who} is {percent:.0f} % full, in band {band}, which allows {volume} a day.")
        )
        yield _(
            message,
            who=who,
            percent=100 * ration.filled,
            band=translated(ration.band),
            volume=volume(most or 0),
        )
    outcome = evidence.plan.outcome
    wanted, short = sum(outcome.demand_m3.values()), sum(outcome.shortfall_m3.values())
    if short > 0.005 * wanted > 0:
        yield _(
            "Customers get {percent:.0f} % of their demand.", percent=100 * (1 - short / wanted)
        )


def _treatment(evidence: Evidence) -> Iterator[str]:
    """What the raw water does to the plants, and how the plan then shares out their work."""
    site, outcome = evidence.site, evidence.plan.outcome
    if not (effects := list(raw_water.effects(site, evidence.plan.rationale.raw_water))):
        return
    yield from map(translated, effects)
    for name in (name for name in site.plants if name in outcome.flows_m3s):
        flow = float(np.average(outcome.flows_m3s[name], weights=np.diff(outcome.times_s)))
        yield _(
            "In this plan, plant {plant} treats {flow} on average.",
            plant=formats.name(name),
            flow=formats.measure(flow, "flow"),
        )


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
        message = (
            N_(
                "The plan draws {cheap} of its energy at the cheapest rate, and {expensive} at the "
                "most expensive."
            )
            if has_rates
            else N_(
                "The plan draws {cheap} of its energy at low prices, and {expensive} at high ones."
            )
        )
        yield _(message, cheap=cheap, expensive=expensive)


def _share(share: float) -> str:
    if share >= 0.005:
        return f"{100 * share:.0f} %"
    if share:
        return _("hardly any")
    return "none" if reader().language == "en" else "0 %"  # elsewhere, "none" needs a negative verb
