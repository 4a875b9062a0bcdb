"""From shares of periods to orders at whole seconds."""

from collections.abc import Iterator

import numpy as np

from dispatch.model.formulation import Formulation, Unit
from dispatch.model.program import Program
from dispatch.schedule import FlowOrder, Setting, Switch, tidy
from dispatch.series import Array
from dispatch.simulation.mass_balance.layout import steered


def switches(m: Formulation, program: Program, point: Array) -> dict[str, list[Switch]]:
    """Each switched asset's orders, with like pumps under their own names."""
    orders = {}
    for asset in m.settings:
        units = [unit for unit in m.units if unit.asset == asset]
        counted = list(_station(m, program, point, asset, units))
        if asset not in m.network.like_pumps:
            orders[asset] = tidy(counted)
            continue
        orders |= {pump: [Switch(0, 0)] for pump in m.network.like_pumps[asset]}
        for unit in units:
            orders[unit.name] = tidy(
                Switch(s.at_s, 1, s.setting) if s.running >= unit.place else Switch(s.at_s, 0)
                for s in counted
            )
    return orders


def flow_orders(
    m: Formulation, program: Program, point: Array, names: list[str] | None = None
) -> dict[str, list[FlowOrder]]:
    """The mean flow in each period; by default, of the mains that need a setpoint."""
    orders = {}
    for name in steered(m.site) if names is None else names:
        passed = program.values((m.passed(m.site.meter(name), t) for t in m.periods), point)
        flows = (passed / m.seconds).round(9) + 0.0
        orders[name] = tidy(map(FlowOrder, map(round, m.edges), flows.tolist()))
    return orders


def _station(
    m: Formulation, program: Program, point: Array, asset: str, units: list[Unit]
) -> Iterator[Switch]:
    """Within a period the count only rises or only falls, and the speed in use goes first."""
    counts = sum((point[program.columns(unit.on)] for unit in units), np.zeros(len(m.edges)))
    last = Setting(0)
    for t in m.periods:
        shares = {
            setting: float(point[program.columns(ledger[t])].sum())
            for setting, ledger in m.settings[asset].items()
        }
        way = 1 if counts[t + 1] > counts[t] else -1
        used = [setting for setting, share in shares.items() if share > 1e-7]
        at_s = m.edges[t]
        for setting in sorted(used, key=lambda s: (way * s.running, s != last)):
            begins, at_s = round(at_s), at_s + shares[setting] * m.seconds[t]
            if begins < round(at_s):
                yield Switch(begins, setting.running, setting.speed if setting.running else None)
                last = setting
