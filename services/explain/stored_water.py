"""Comparing the cost of a run with that of local control, corrected for stored water.

Water that is left in the tanks has been paid for. Without the correction, a run could seem to save
money just by draining the tanks. Water that vanishes in a simulation counts as added to them.

    cost = bill - price per m³ × volume added to the tanks
    saving = 1 - our cost / cost under local control
"""

from typing import NamedTuple

import numpy as np

from dispatch.evaluation.limits import Rank, rank_of
from dispatch.evaluation.storage import added_m3 as added_m3
from dispatch.evaluation.storage import held_m3 as held_m3
from dispatch.evaluation.storage import price_per_m3 as price_per_m3
from dispatch.language import N_, _
from dispatch.plan import Outcome, Plan
from dispatch.site.schema import Site

# No saving is stated if a correction is more than this share of the bill under local control.
MAX_CORRECTION_SHARE = 0.5
UNSOUND_BASELINE = N_("the simulation of local control is unsound")


class RunCost(NamedTuple):
    """A run's bill, and the worth of the water that it added to the tanks."""

    billed: float
    stored_worth: float

    @property
    def cost(self) -> float:
        """The cost of the water that was supplied to customers."""
        return self.billed - self.stored_worth


class Comparison(NamedTuple):
    """Our run under plans, and their run under local control, on the same demands."""

    ours: RunCost
    theirs: RunCost
    flaw: str = ""  # why the two runs cannot be compared

    @property
    def worth_more(self) -> float:
        """The worth of the water that our run has stored beyond theirs."""
        return self.ours.stored_worth - self.theirs.stored_worth

    @property
    def withheld(self) -> str:
        """The sentence that says why no saving is stated, or nothing if one is."""
        corrections = self.ours.stored_worth, self.theirs.stored_worth, self.worth_more
        reason = self.flaw
        if max(map(abs, corrections)) > MAX_CORRECTION_SHARE * abs(self.theirs.billed):
            reason = reason or N_("the correction for the water left in the tanks is too large")
        if self.theirs.cost <= 0:
            reason = reason or N_("local control pays nothing for the water that it supplies")
        return reason and _("No saving is stated, because {reason}.", reason=_(reason))

    @property
    def saving(self) -> float | None:
        """As a share of their cost."""
        return None if self.withheld else 1 - self.ours.cost / self.theirs.cost


def compare_plan(site: Site, plan: Plan) -> Comparison:
    """A plan and its baseline. A plan that supplies less has no saving."""
    ours, theirs = plan.outcome, plan.baseline
    if not ours.levels_m.keys() == theirs.levels_m.keys() == site.tanks.keys():
        return Comparison(RunCost(0, 0), RunCost(0, 0), N_("the plan was made for other tanks"))
    flows = (flow for name, flow in theirs.flows_m3s.items() if name in site.sources)
    drawn = sum(float(np.diff(theirs.times_s) @ flow) for flow in flows)
    price = price_per_m3(plan.baseline_cost - theirs.costs.demand_charge, drawn)
    is_short = any(rank_of(each) == Rank.SUPPLY for each in plan.violations)
    flaws = {
        UNSOUND_BASELINE: theirs.unsound,
        N_("the simulation of the plan is unsound"): ours.unsound,
        N_("the plan does not supply every customer in full"): is_short,
    }
    return Comparison(
        RunCost(plan.cost, price * (added_m3(site, ours.levels_m) + ours.lost_m3)),
        RunCost(plan.baseline_cost, price * (added_m3(site, theirs.levels_m) + theirs.lost_m3)),
        next((flaw for flaw, applies in flaws.items() if applies), ""),
    )


def percent(saving: float) -> str:
    """A saving in words, such as "8.0 % less"."""
    if abs(saving) < 5e-4:
        return _("the same")
    message = N_("{percent:.1f} % less") if saving > 0 else N_("{percent:.1f} % more")
    return _(message, percent=100 * abs(saving))


def left_more_m3(site: Site, ours: Outcome, theirs: Outcome) -> float:
    """How much more our run leaves in the tanks. 0 if either was made for other tanks."""
    if not ours.levels_m.keys() == theirs.levels_m.keys() == site.tanks.keys():
        return 0.0
    return added_m3(site, {n: [theirs.levels_m[n][-1], ours.levels_m[n][-1]] for n in site.tanks})
