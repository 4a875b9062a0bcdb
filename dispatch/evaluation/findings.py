"""What a reader must know of a run beside its verdict: unsound results, shortages, spare assets."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from dispatch.evaluation.limits import DRY_M, LIMITS, VACUUM_M, quantity
from dispatch.language import N_, english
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
        found.append(
            english(
                "zone {zone} lacks {amount} of water", zone=zone, amount=quantity(short[zone], "m3")
            )
        )
    if trace.pressures is not None and trace.demands is not None and nodes:
        dry_s = seconds @ ((trace.pressures[:-1] < DRY_M) & (trace.demands > 0))
        if dry_s.max() > UNSOUND_S:
            long = quantity(dry_s.max(), "s")
            found.append(
                english(
                    "node {node} has no pressure for {amount}",
                    node=nodes[dry_s.argmax()],
                    amount=long,
                )
            )
        if trace.deficits is not None:
            missed = seconds @ trace.deficits / np.maximum(seconds @ trace.demands, 1e-9)
            if missed.max() > 0.01:
                found.append(
                    english(
                        "node {node} lacks {share:.0%} of its water",
                        node=nodes[missed.argmax()],
                        share=missed.max(),
                    )
                )
    return found


def why_unsound(problem: Problem, trace: Trace) -> str:
    """Why the energy and the levels of a run cannot be trusted, or nothing if they can."""
    reasons = [
        english("EPANET loses the flow of constant-power pump {pump}", pump=name)
        for name in trace.stalled
    ]
    for bound in LIMITS["mass_balance"].bounds(problem, trace):
        if (lost := bound.excess().max()) > UNSOUND_FACTOR * bound.tolerance:
            words = (
                N_("{amount} of water vanishes in tank {asset}")
                if trace.total(trace.imbalance[bound.asset]) > 0
                else N_("{amount} of water appears in tank {asset}")
            )
            reasons.append(words.format(amount=quantity(lost, "m3"), asset=bound.asset))
    if trace.unbalanced is not None and (seconds := trace.total(trace.unbalanced)) > UNSOUND_S:
        reasons.append(
            english("EPANET finds no balanced flows for {amount}", amount=quantity(seconds, "s"))
        )
    if trace.pressures is not None and trace.demands is not None and trace.demands.size:
        cut_off = np.diff(trace.times) @ ((trace.pressures[:-1] < VACUUM_M) & (trace.demands > 0))
        if cut_off.max() > UNSOUND_S:
            node, long = problem.envelope.pressures.nodes[cut_off.argmax()], cut_off.max()
            reasons.append(
                english(
                    "node {node} draws water that cannot reach it for {amount}",
                    node=node,
                    amount=quantity(long, "s"),
                )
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
        N_("The plan uses {items}, which local control never uses, because supply needs it."): [
            english(
                "{kind} {asset} ({volume})",
                kind=m.kind,
                asset=m.name,
                volume=quantity(trace.total(np.abs(trace.flows[m])), "m3"),
            )
            for m in used
        ]
        * envelope.emergency_allowed,
        N_(
            "The plan does not use {items}, because local control never does. `allow` changes that."
        ): [f"{meter.kind} {meter.name}" for meter in envelope.emergency if meter not in used],
        N_("The plan runs standby pumps, which local control leaves off: {items}."): standby,
        N_(
            "Local control leaves {items} without pressure at times. A plan may not make "
            "that longer."
        ): [*compress(limits.nodes, limits.low_s > 1)],
        N_("Local control does not meet the demand at {items}. A plan may not deliver less."): [
            english("{node} ({share:.0%} short)", node=node, share=share)
            for share, node in sorted(zip(limits.undelivered, limits.nodes, strict=True))[::-1]
            if share >= 0.005
        ],
        N_("Levels are not checked in {items}: every link there stays closed."): envelope.isolated,
    }
    for sentence, names in sentences.items():
        if names:
            items = ", ".join(names[:MOST_NAMES])
            if (more := len(names) - MOST_NAMES) > 0:
                items = english("{items} and {count} more", items=items, count=more)
            yield sentence.format(items=items)
    if reason := why_unsound(problem, baseline):
        yield english("The simulation of local control is unsound: {reason}.", reason=reason)
