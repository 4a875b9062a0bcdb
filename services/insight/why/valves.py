"""When the valves of a written-out site open and shut. A plan gives them flows, not switches."""

from collections.abc import Iterator
from itertools import groupby

from dispatch.schedule import FlowOrder
from services.insight.why.evidence import Evidence
from services.insight.why.switches import Explained
from services.words import figure, sentence


def valve_reasons(evidence: Evidence) -> Iterator[Explained]:
    for name, orders in evidence.plan.schedule.flows.items():
        if name in evidence.site.valves:
            spells = [list(each) for _, each in groupby(orders, lambda order: order.flow_m3s > 0)]
            ends = [*(spell[0].at_s for spell in spells[1:]), evidence.plan.horizon_s]
            yield from (_turn(evidence, name, *each) for each in zip(spells, ends, strict=True))


def _turn(evidence: Evidence, name: str, spell: list[FlowOrder], until_s: int) -> Explained:
    site, clock, at_s, is_open = evidence.site, evidence.clock, spell[0].at_s, spell[0].flow_m3s > 0
    end, is_last = site.valves[name].end, until_s >= evidence.plan.horizon_s
    verb = (("is shut", "is open"), ("shuts", "opens"))[at_s > 0][is_open]
    said, kinds = f"valve {name} {verb} at {clock(at_s)}", []
    until = "the plan ends" if is_last else clock(until_s, at_s)
    if is_open:
        times = [*(order.at_s for order in spell[1:]), until_s]
        volume = sum(o.flow_m3s * (t - o.at_s) for o, t in zip(spell, times, strict=True))
        where = f"zone {end}" if end in site.zones else f"tank {end}" if end in site.tanks else end
        is_turn = bool(site.rota and end in site.zones and (at_s or not is_last))
        aim = f", for the turn of {where}. It gives" if is_turn else f". Towards {where} it passes"
        said, kinds = f"{said}{aim} {figure(volume)} m³ until {until}", ["turn"] * is_turn
    elif not is_last:
        said += f". It opens at {until}"
    return Explained(name, clock.time(at_s), int(is_open), sentence(said), at_s > 0, kinds)
