"""When the valves of a written-out site open and shut. A plan gives them flows, not switches."""

from collections.abc import Iterator
from itertools import groupby

from dispatch.schedule import FlowOrder, Switch
from services.insight.why.evidence import Evidence, Move
from services.insight.why.reasons import Reason
from services.insight.why.switches import Explained, explained
from services.words import figure


def valve_reasons(evidence: Evidence) -> Iterator[Explained]:
    for name, orders in evidence.plan.schedule.flows.items():
        if name in evidence.site.valves:
            spells = [list(each) for _, each in groupby(orders, lambda order: order.flow_m3s > 0)]
            ends = [*(spell[0].at_s for spell in spells[1:]), evidence.plan.horizon_s]
            for spell, until_s in zip(spells, ends, strict=True):
                switch = Switch(spell[0].at_s, int(spell[0].flow_m3s > 0))
                yield _spell(evidence, Move(name, None, switch, until_s), spell)


def _spell(evidence: Evidence, move: Move, orders: list[FlowOrder]) -> Explained:
    """A time in which a valve stays open, at whatever flows, or shut."""
    site, is_last = evidence.site, move.until_s >= evidence.plan.horizon_s
    verbs = ("shuts", "opens") if move.at_s else ("is shut", "is open")
    act = f"valve {move.asset} {verbs[move.switch.running]} at {evidence.clock(move.at_s)}"
    until = evidence.until(move.until_s, move.at_s)
    if not move.switch.running:
        more = [] if is_last else [Reason("", f"It opens at {until}.")]
        return explained(evidence, move, act, [], more)
    ends = [*(order.at_s for order in orders[1:]), move.until_s]
    volume = figure(sum(o.flow_m3s * (t - o.at_s) for o, t in zip(orders, ends, strict=True)))
    node = site.valves[move.asset].end
    where = f"zone {node}" if node in site.zones else f"tank {node}" if node in site.tanks else node
    is_turn = site.rota and node in site.zones and (move.at_s or not is_last)
    timing = [Reason("turn", f"for the turn of {where}")] if is_turn else []
    passes = f"passes {volume} m³" if is_turn else f"passes {volume} m³ to {where}"
    more = [Reason("", f"It stays open until {until}, and {passes}.")]
    return explained(evidence, move, act, timing, more)
