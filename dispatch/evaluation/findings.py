"""What a reader must know of a run beside its verdict: unsound results, shortages, spare assets."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from dispatch.evaluation.limits import DRY_M, LIMITS, VACUUM_M, quantity
from dispatch.problem import Problem
from dispatch.trace import Meter, Trace

# A fault that is shorter than two steps is often only the solver settling after a switch.
UNSOUND_S = 600
# A saving is corrected for a small imbalance, and withheld above so many times its tolerance.
UNSOUND_FACTOR = 4
MOST_NAMES = 8


def unmet_demand(problem: Problem, trace: Trace) -> list[str]:
    """Who lacks water in a run, whatever the limits excuse: the worst of each kind."""
    seconds, nodes, found = np.diff(trace.times), problem.envelope.pressures.nodes, []
    short = {zone: trace.total(rate) for zone, rate in trace.shortfall.items()}
    if max(short.values(), default=0.0) > 1:
        zone = max(short, key=short.__getitem__)
        found.append(f"zone {zone} lacks {quantity(short[zone], 'm3')} of water")
    if trace.pressures is not None and trace.demands is not None and nodes:
        dry_s = seconds @ ((trace.pressures[:-1] < DRY_M) & (trace.demands > 0))
        if dry_s.max() > UNSOUND_S:
            long = quantity(dry_s.max(), "s")
            found.append(f"node {nodes[dry_s.argmax()]} has no pressure for {long}")
        if trace.deficits is not None:
            missed = seconds @ trace.deficits / np.maximum(seconds @ trace.demands, 1e-9)
            if missed.max() > 0.01:
                found.append(f"node {nodes[missed.argmax()]} lacks {missed.max():.0%} of its water")
    return found


def why_unsound(problem: Problem, trace: Trace) -> str:
    """Why the energy and the levels of a run cannot be trusted, or nothing if they can."""
    reasons = [f"EPANET loses the flow of constant-power pump {name}" for name in trace.stalled]
    for bound in LIMITS["mass_balance"].bounds(problem, trace):
        if (lost := bound.excess().max()) > UNSOUND_FACTOR * bound.tolerance:
            verb = "vanishes in" if trace.total(trace.imbalance[bound.asset]) > 0 else "appears in"
            reasons.append(f"{quantity(lost, 'm3')} of water {verb} tank {bound.asset}")
    if trace.unbalanced is not None and (seconds := trace.total(trace.unbalanced)) > UNSOUND_S:
        reasons.append(f"EPANET finds no balanced flows for {quantity(seconds, 's')}")
    if trace.pressures is not None and trace.demands is not None and trace.demands.size:
        cut_off = np.diff(trace.times) @ ((trace.pressures[:-1] < VACUUM_M) & (trace.demands > 0))
        if cut_off.max() > UNSOUND_S:
            node, long = problem.envelope.pressures.nodes[cut_off.argmax()], cut_off.max()
            reasons.append(
                f"node {node} draws water that cannot reach it for {quantity(long, 's')}"
            )
    return "; ".join(reasons[:3])


def emergency_supplies(problem: Problem, trace: Trace) -> list[Meter]:
    """The ties and sources that a run uses, although local control never does."""
    return [m for m in problem.envelope.emergency if trace.total(np.abs(trace.flows[m])) > 0.5]


def notes(problem: Problem, trace: Trace, baseline: Trace) -> Iterator[str]:
    """What a reader must know of a plan on an .inp site, beside its verdict."""
    envelope, limits = problem.envelope, problem.envelope.pressures
    used = emergency_supplies(problem, trace)
    standby = [name for name in envelope.standby if trace.power[name].any()]
    sentences = {
        "The plan uses {}, which local control never uses, because supply needs it.": [
            f"{m.kind} {m.name} ({quantity(trace.total(np.abs(trace.flows[m])), 'm3')})"
            for m in used
        ]
        * envelope.emergency_allowed,
        "The plan does not use {}, because local control never does. `allow` changes that.": [
            f"{meter.kind} {meter.name}" for meter in envelope.emergency if meter not in used
        ],
        "The plan runs standby pumps, which local control leaves off: {}.": standby,
        "Local control leaves {} without pressure at times. A plan may not make that longer.": [
            *compress(limits.nodes, limits.low_s > 1)
        ],
        "Local control does not meet the demand at {}. A plan may not deliver less.": [
            f"{node} ({share:.0%} short)"
            for share, node in sorted(zip(limits.undelivered, limits.nodes, strict=True))[::-1]
            if share >= 0.005
        ],
        "Levels are not checked in {}: every link there stays closed.": envelope.isolated,
    }
    for sentence, names in sentences.items():
        if names:
            more = f" and {len(names) - MOST_NAMES} more" * (len(names) > MOST_NAMES)
            yield sentence.format(", ".join(names[:MOST_NAMES]) + more)
    if reason := why_unsound(problem, baseline):
        yield f"The simulation of local control is unsound: {reason}."
