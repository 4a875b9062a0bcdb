"""Pump health: each pump's usual duty point, its specific energy and efficiency, and its wear.

Meters come first, and the calibrated model fills in what they lack. Wear is what the calibration
has learnt, and its cost is the energy that a new pump would save on the same water and lift:

    cost a year = mean power × (1 − efficiency factor) × mean price × one year
"""

from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct

from dispatch.calibration import PumpCorrection
from dispatch.inp.pump_curves import RUN_OUT_FLOW, Points, PumpCurves
from dispatch.inp.toolkit import EN, Project
from dispatch.language import _
from dispatch.plan import Plan
from dispatch.site.links import WATER_WEIGHT
from dispatch.site.schema import Site, per_site
from dispatch.units import DAY, KWH
from services.dispatcher.controller_state import ControllerState
from services.explain.model_health import learning_of
from services.explain.unmetered import rated_duties, rated_duty
from telemetry.calibration.parameters import PUMP_KINDS, Parameter
from telemetry.history.duty import Duty, duties
from telemetry.history.trend import QUARTER_S, UNPRICED
from telemetry.site_model.ratings import ratings
from telemetry.twin import Twin

YEAR_S = 365 * DAY
CURVE_POINTS = 25

# An estimate rests partly on meters, and partly on the model.
Source = Literal["measured", "estimated", "model"]


class Figure(Struct, frozen=True):
    value: float
    source: Source


class PumpHealth(Struct, frozen=True, kw_only=True):
    """Figures are means at the usual duty point, and null where nothing can tell."""

    running: int  # how many pumps of its station run there
    last_ran: datetime | None
    flow_lps: Figure | None
    head_m: Figure | None
    power_kw: Figure | None
    kwh_per_m3: Figure | None
    efficiency: Figure | None
    # The share of the maker's `flow`, `head` and `efficiency` that is lost, where it is learnt.
    wear: dict[str, float]
    wear_kwh_per_year: float | None
    wear_cost_per_year: float | None
    # As (L/s, m). A mass-balance model has no curve, so these are its stated duty points.
    maker_curve: Points
    learnt_curve: Points
    notes: list[str]


class Health(Struct, frozen=True):
    currency: str
    has_curves: bool
    pumps: dict[str, PumpHealth]


class _Point(NamedTuple):
    """A duty point in SI."""

    flow: float | None = None
    head: float | None = None
    power: float | None = None


def pump_health(site: Site, twin: Twin | None, controller: ControllerState) -> Health:
    """`site` is as its file states it."""
    pumps = {name: _health(site, name, twin, controller) for name in site.pumps}
    return Health(site.currency, bool(site.network), pumps)


def _health(site: Site, name: str, twin: Twin | None, controller: ControllerState) -> PumpHealth:
    correction = controller.calibration.pump(name)
    pump = (_NetworkPump if site.network else _StatedPump)(site, name, controller)
    ways = duties(twin.duty, name) if twin else []
    usual = ways[0] if ways else Duty(1, 0.0, 0.0, None, None, None)
    read = pump.measured(usual)
    flow, head, power = point = pump.completed(usual)
    sources: list[Source] = ["model" if each is None else "measured" for each in read]
    efficiency = WATER_WEIGHT * flow * head / power if flow and head and power else None
    is_possible = efficiency is None or 0 < efficiency <= 1
    wear, wasted = _wear(site, name, controller), None
    if "efficiency" in wear and twin and twin.duty.samples * QUARTER_S >= DAY:
        drawn = sum(way.share * (pump.completed(way).power or 0.0) for way in ways)
        wasted = max(wear["efficiency"], 0.0) * drawn * YEAR_S / KWH
    price = _mean_price(site, name, controller.plan)
    notes = {
        _("It has not been seen to run."): not ways,
        _("Its speed is not known, so the model cannot stand in for a meter."): (
            pump.has_speeds and None in point
        ),
        _("Its meters give an efficiency that is not possible. Check them."): not is_possible,
        _("Only a power meter can show what its wear costs."): ways
        and read.power is None
        and wasted is None,
        _("The cost of its wear needs a day of telemetry."): "efficiency" in wear
        and wasted is None,
    }
    return PumpHealth(
        running=usual.running,
        last_ran=datetime.fromtimestamp(max(w.last_ran for w in ways), UTC) if ways else None,
        flow_lps=_figure(flow and 1e3 * flow, sources[0]),
        head_m=_figure(head, sources[1]),
        power_kw=_figure(power and power / 1e3, sources[2]),
        kwh_per_m3=_figure(flow and power and power / flow / KWH, _source(read.power, read.flow)),
        efficiency=_figure(efficiency if is_possible else None, _source(read.power, *read)),
        wear=wear,
        wear_kwh_per_year=None if wasted is None else round(wasted),
        wear_cost_per_year=None if wasted is None or price is None else round(wasted * price, 2),
        maker_curve=_in_lps(pump.curve(PumpCorrection())),
        learnt_curve=_in_lps(pump.curve(correction)) if correction != PumpCorrection() else [],
        notes=[words for words, applies in notes.items() if applies],
    )


def _wear(site: Site, pump: str, controller: ControllerState) -> dict[str, float]:
    """Only what the readings identify. The rest of a correction is mostly assumption."""
    learning, correction = learning_of(site, controller), controller.calibration.pump(pump)
    known = {learning.parameters[place] for place in learning.identified}
    kinds = (kind for kind in PUMP_KINDS if Parameter(kind, pump) in known)
    return {kind: round(1 - getattr(correction, kind), 4) for kind in kinds}


def _source(power: float | None, *others: float | None) -> Source:
    """With no power meter, energy follows from the model's efficiency, whatever else is read."""
    return "model" if power is None else "estimated" if None in others else "measured"


def _figure(value: float | None, source: Source) -> Figure | None:
    return None if value is None else Figure(float(f"{value:.4g}"), source)


def _in_lps(points: Points) -> Points:
    return [(round(1e3 * flow, 3), round(head, 2)) for flow, head in points]


def _mean_price(site: Site, pump: str, plan: Plan | None) -> float | None:
    """What the running plan pays for the pump's kWh, or the tariff's mean if the pump rests."""
    if plan is None or plan.objective != "cost":
        return None
    outcome = plan.outcome
    if not (prices := outcome.prices_per_kwh.get(site.tariff_of(pump) or UNPRICED)):
        return None
    seconds = np.diff(outcome.times_s)
    energy = seconds * outcome.power_kw.get(pump, 0.0)
    return float(np.average(prices, weights=energy if energy.sum() > 0 else seconds))


class _StatedPump:
    """A station of a mass-balance model. It has no elevations, so its head cannot be measured."""

    def __init__(self, site: Site, name: str, controller: ControllerState) -> None:
        pump, self._correction = site.pumps[name], controller.calibration.pump(name)
        heads = {(mode.running, mode.speed): mode.head for mode in pump.modes}
        self._modes = [
            (key[0], flow, heads.get(key) or pump.head, power)
            for key, (flow, power) in pump.duties().items()
        ]
        self.has_speeds = not ratings(site)[name].exact

    def curve(self, by: PumpCorrection) -> Points:
        return sorted((by.flow * flow, head) for _, flow, head, _ in self._modes if head)

    def measured(self, duty: Duty) -> _Point:
        return _Point(duty.flow, None, duty.power)

    def completed(self, duty: Duty) -> _Point:
        """What is not measured is interpolated between the speeds, by the flow."""
        by, modes = self._correction, sorted(m[1:] for m in self._modes if m[0] == duty.running)
        if not modes or (len(modes) > 1 and duty.flow is None):
            return self.measured(duty)
        flows, heads, powers = np.array(modes, float).T
        flow = duty.flow or float(by.flow * flows[0])
        head = float(np.interp(flow, by.flow * flows, heads))
        per_m3 = np.interp(flow, by.flow * flows, powers / np.maximum(flows, 1e-9)) / by.efficiency
        return _Point(flow, None if np.isnan(head) else head, duty.power or flow * float(per_m3))


class _NetworkPump:
    """A pump of an .inp file. Its curves are at its one speed, or else at full speed."""

    def __init__(self, site: Site, name: str, controller: ControllerState) -> None:
        self._maker, self._rise = _network_pumps(site)[name]
        self._correction, ledger = controller.calibration.pump(name), controller.ledger
        self._rated = (ledger.ratings.get(name) if ledger else None) or rated_duties(site).get(name)
        self.has_speeds = len(site.pumps[name].speeds) > 1

    def curve(self, by: PumpCorrection) -> Points:
        if not (curves := self._maker.corrected(by)).heads:
            return []
        flows = np.linspace(0.0, RUN_OUT_FLOW * curves.heads[-1][0], 40 * CURVE_POINTS)
        flows = np.linspace(0.0, flows[curves.head(flows) >= 0][-1], CURVE_POINTS)
        return list(zip(flows.tolist(), curves.head(flows).tolist(), strict=True))

    def measured(self, duty: Duty) -> _Point:
        head = None if duty.head is None or self._rise is None else duty.head + self._rise
        return _Point(duty.flow, head, duty.power)

    def completed(self, duty: Duty) -> _Point:
        """The calibrated curves give the rest, from the flow, the head or else the rating."""
        flow, head, power = read = self.measured(duty)
        if self.has_speeds or not self._rated:
            return read
        curves = self._maker.corrected(self._correction)
        rated_flow, rated_power = rated_duty(self._rated, duty.running)
        if not curves.heads:  # a constant-power pump
            return _Point(flow or rated_flow, head, power or rated_power)
        if flow is None and head is not None:
            flows, heads = np.array(self.curve(self._correction)[::-1]).T
            flow = float(np.interp(head, heads, flows))
        flow = rated_flow if flow is None else flow
        head = float(curves.head(flow)) if head is None else head
        modelled = WATER_WEIGHT * flow * head / float(curves.efficiency(flow))
        return _Point(flow, head, power or modelled) if head > 0 else read


@per_site
def _network_pumps(site: Site) -> dict[str, tuple[PumpCurves, float | None]]:
    """Each pump's curves, and the height of its outlet above its inlet, if that is fixed."""
    assert site.network
    with Project(site.network) as project:

        def elevation(node: str) -> float:
            index = project.nodes[node]
            if node in site.sources and project.getnodevalue(index, EN.EN_PATTERN):
                return np.nan
            return float(project.getnodevalue(index, EN.EN_ELEVATION) * project.metres)

        found = {}
        for name, pump in site.pumps.items():
            speed = pump.speeds[0] if len(pump.speeds) == 1 else 1.0
            by_affinity = PumpCorrection(flow=speed, head=speed**2)
            rise = elevation(pump.end) - elevation(pump.start)
            curves = PumpCurves.of(project, name).corrected(by_affinity)
            found[name] = curves, None if np.isnan(rise) else rise
        return found
