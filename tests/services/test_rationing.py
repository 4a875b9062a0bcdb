"""Drought rules and rotas in the loop: telemetry, twin, dispatcher, setpoints and plant."""

from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from pytest import approx

from dispatch.planner import plan
from dispatch.schedule import running_at
from dispatch.site.load import load_site
from dispatch.site.schema import Site
from dispatch.state import State
from services.dispatcher.planning.mpc import plan_with_fallback
from services.dispatcher.setpoints import in_force
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.metrics import Metrics
from services.simulator import plant as plant_module
from services.simulator.backtest import ClosedLoop
from services.simulator.plant import SimulatedPlant
from services.simulator.scoring import join_traces
from telemetry.twin import fold
from tests.dispatch.model.cases import link
from tests.dispatch.studies.terraces import PUMPED, terraces
from tests.services.room import directly, publish
from tests.services.village import START, at, frame, message

HOUR = 3600


def valley(order="ab", level=6, inflow=200, valves=True, **more):
    """Two like zones want 50 L/s each. Below 5 m the lake gives them 60 %."""
    rules = {
        "inflow": f"{inflow} L/s",
        "bands": [{"name": "alert", "below": "50%", "supply": "60%"}],
    }
    return Site.model_validate(
        {
            "id": "village",
            "tanks": {"lake": {"area": "30 ha", "max_level": "10 m", "level": f"{level} m"}},
            "zones": {name: {"demand": "50 L/s"} for name in order},
            "valves" if valves else "pipes": {f"to-{name}": link("lake", name) for name in order},
            "drought": {"reservoirs": {"lake": rules}, "outlook": {"months": 3}},
            "planning": {"period": "4 h"},
        }
        | more
    )


def served(traces):
    trace = join_traces(traces)
    whole = trace.times[[0, -1]]
    return {
        m.name: trace.totals(q, whole)[0] / whole[1]
        for m, q in trace.flows.items()
        if m.kind == "zone"
    }


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_inflow_falls_the_band_changes_and_like_zones_get_like_shares(order, tmp_path):
    site, clock = valley(order), [0]
    with closing(SqliteBus(tmp_path)) as bus:
        journal = EmbeddedBackend([site], bus, lambda: at(clock[0]).timestamp())

        def told(seconds, level, inflow):
            clock[0] = seconds
            journal.ingest([message(seconds, {"lake.level": level, "lake.inflow": inflow})])
            job = journal.due("village")
            publish(journal, job, plan_with_fallback(job, None, 5, directly), "order")
            memory = journal.controller_states["village"]
            flows = {n: each.value for n, each in in_force(memory.setpoints, at(seconds)).items()}
            return memory.plan, flows

        made, flows = told(0, 5.4, 200)
        assert (made.status, made.rations["lake"].band, flows) == ("verified", "normal", {})

        # To end the month in its band, the lake can give the 20 L/s and 0.4 m, or 45.6 L/s.
        made, flows = told(600, 5.4, 20)
        assert "inflow_change" in [cause.kind for cause in made.causes]
        assert flows == approx({"to-a": 32.8, "to-b": 32.8}, abs=0.05)

        made, flows = told(1200, 4.99, 20)
        assert "band_change" in [cause.kind for cause in made.causes]
        assert made.rations["lake"].band == "alert"
        assert made.rations["lake"].allowed_m3_day == approx(0.06 * 86400, rel=1e-4)
        assert flows == approx({"to-a": 30, "to-b": 30}, abs=0.01)
        assert made.outcome.shortfall_m3 == approx({"a": 1728, "b": 1728}, abs=0.5)
        assert {each.limit for each in made.violations} == {"demand"}

        families = text_string_to_metric_families(Metrics(journal).text().decode())
        samples = {f.name: [each.value for each in f.samples] for f in families}
        assert samples["clearwell_plan_shortfall_cubic_meters"] == approx([1728, 1728], abs=0.5)
        assert samples["clearwell_drought_stage"] == [1]


def test_the_plant_drains_its_lake_into_the_band_and_is_rationed(monkeypatch):
    monkeypatch.setattr(plant_module, "LEVEL_SIGMA_M", 0.0)
    site = valley(level=5.002, inflow=0)
    loop = ClosedLoop(SimulatedPlant(site, State.initial(site, START)), None, 5, directly)
    for _ in range(10):
        loop.tick(HOUR // 2)
    assert sum(cause.kind == "band_change" for each in loop.log for cause in each.causes) == 1
    assert served(loop.traces) == approx({"a": 0.03, "b": 0.03}, rel=0.01)


def test_waves_on_a_limit_are_announced_once():
    site, twin, kinds = valley(), None, []
    for k, level in enumerate([5.01, 4.99, 5.02, 4.98, 5.03, 5.06]):
        twin, triggers = fold(site, twin, frame(300 * k, {"lake.level": level}))
        kinds += [(k, each.message) for each in triggers]
    assert kinds == [
        (1, "reservoir lake has fallen: alert"),
        (5, "reservoir lake has risen: normal"),
    ]
    assert msgspec.json.decode(msgspec.json.encode(twin), type=type(twin)).stages == {"lake": 0}


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_zones_behind_one_valve_share_alike_through_a_pumped_tower(order):
    site = valley(
        order,
        level=4,
        junctions=["fork"],
        tanks={
            "lake": {"area": "300 ha", "max_level": "10 m", "level": "4 m"},
            "tower": {"area": "900 m2", "max_level": "6 m", "level": "3 m"},
        },
        zones={name: {"demand": "53 L/s"} for name in order},
        pumps={"lift": link("lake", "tower", flow="120 L/s", head="30 m")},
        valves=False,
        pipes={f"to-{name}": link("fork", name) for name in order},
    )
    gate = Site.model_validate({"id": "x", "valves": {"gate": link("tower", "fork")}}).valves
    rules = site.reservoirs["lake"].model_copy(update={"max_supply": 0.113})
    drought = site.drought.model_copy(update={"reservoirs": {"lake": rules}})
    site = site.model_copy(update={"valves": gate, "drought": drought})
    made = plan(site, State.initial(site, START))
    short = (0.106 - 0.6 * 0.113) / 2 * 86400
    assert made.outcome.shortfall_m3 == approx({"a": short, "b": short}, rel=1e-3)
    assert {each.limit for each in made.violations} == {"demand"}


def test_the_day_buys_the_water_that_the_long_plan_counts_on():
    bought = {"river": {"max_flow": "10 L/s", "fee": "1 /m3"}}
    site = valley(level=4, inflow=0, sources=bought, pipes={"transfer": link("river", "lake")})
    made = plan(site, State.initial(site, START))
    assert made.outcome.costs.water == approx(864, rel=1e-3)


def test_catende_runs_its_rota_through_every_new_plan():
    site = load_site(Path(__file__).parents[2] / "examples/catende/case-23.yaml")
    site = site.model_copy(update={"rota": site.rota.model_copy(update={"days": 1})})
    loop = ClosedLoop(SimulatedPlant(site, State.initial(site, at(3 * HOUR))), None, 5, directly)
    for _ in range(12):
        loop.tick(2 * HOUR)
    assert sum(not each.kept for each in loop.log) >= 4
    heads = [864e5 * flow / site.zones[zone].people for zone, flow in served(loop.traces).items()]
    assert heads == approx([184.96] * 6, abs=0.05)


def pumped_town(**more):
    """A pump fills a tower. Two zones want 1,000 m³ a day each, and a shift gives 480 or more."""
    zone = {"people": 5000, "demand": "1000 m3/d", "storage": "1000 m3"}
    return Site.model_validate(
        {
            "id": "village",
            "sources": {"well": {}},
            "tanks": {"tower": {"volume": "900 m3", "max_level": "6 m", "level": "3 m"}},
            "zones": dict.fromkeys("ab", zone),
            "pumps": {"lift": link("well", "tower", flow="100 m3/h", head="30 m")},
            "valves": {f"to-{n}": link("tower", n, min_flow="60 m3/h") for n in "ab"},
            "rota": {"days": 1, "shifts": 3},
        }
        | more
    )


def run_loop(site, hours, tick=2):
    loop = ClosedLoop(SimulatedPlant(site, State.initial(site, START)), None, 600, directly)
    for _ in range(hours // tick):
        loop.tick(tick * HOUR)
    return loop


def a_day(loop):
    return {zone: 86400 * flow for zone, flow in served(loop.traces).items()}


@pytest.mark.system
def test_a_live_rota_keeps_its_turns_and_its_tower_while_the_pump_cycles():
    zone = {"people": 3000, "demand": "600 m3/d", "storage": "1000 m3"}
    loop = run_loop(pumped_town(zones=dict.fromkeys("ab", zone)), 24)
    assert sum(not each.kept for each in loop.log) >= 3
    assert a_day(loop) == approx({"a": 600, "b": 600}, rel=0.01)
    trace = join_traces(loop.traces)
    assert trace.levels["tower"].min() > 0.6 and trace.levels["tower"].max() < 6
    assert not any(trace.total(idle) for idle in trace.dead_head.values())


@pytest.mark.system
def test_a_live_rota_shares_a_droughts_ration():
    """The band allows 60 % of the 2,000 m³ that are wanted."""
    rules = {"inflow": "200 L/s", "bands": [{"name": "alert", "below": "50%", "supply": "60%"}]}
    site = pumped_town(
        sources={},
        tanks={
            "well": {"area": "300 ha", "max_level": "10 m", "level": "4 m"},
            "tower": {"volume": "900 m3", "max_level": "6 m", "level": "3 m"},
        },
        drought={"reservoirs": {"well": rules}, "outlook": {"months": 3}},
    )
    loop = run_loop(site, 24)
    trace = join_traces(loop.traces)
    assert a_day(loop) == approx({"a": 600, "b": 600}, rel=0.01)
    assert trace.levels["tower"].min() > 0.6


@pytest.mark.system
def test_an_inp_site_runs_the_first_rota_through_every_new_plan(tmp_path):
    site = terraces(tmp_path, PUMPED, id="village", sources=None, drought=None, rota={"shifts": 3})
    loop = run_loop(site, 24)
    assert sum(not each.kept for each in loop.log) >= 2
    first = plan(site, State.initial(site, START), time_limit=600).outcome
    planned = {zone: m3 - first.shortfall_m3[zone] for zone, m3 in first.demand_m3.items()}
    assert a_day(loop) == approx(planned, rel=0.06) and planned["High town"] > 100


@pytest.mark.system
def test_a_reading_of_storage_puts_an_inp_site_on_its_ration(tmp_path):
    """The works pass 60 L/s, so the town is served until the lake's band allows 12 L/s."""
    bands = [{"name": "alert", "below": "40%", "supply": "30%"}]
    lake = {"capacity": "9 hm3", "inflow": "90 L/s", "max_supply": "40 L/s", "bands": bands}
    drought = {"reservoirs": {"lake": lake}, "outlook": {"months": 3}}
    edits = {"FCV   15": "FCV   60"}
    site = terraces(tmp_path, edits, id="village", sources=None, rota=None, drought=drought)
    clock = [0]
    with closing(SqliteBus(tmp_path / "state")) as bus:
        journal = EmbeddedBackend([site], bus, lambda: at(clock[0]).timestamp())

        def told(seconds, readings):
            clock[0] = seconds
            journal.ingest([message(seconds, readings)])
            job = journal.due("village")
            publish(journal, job, plan_with_fallback(job, None, 600, directly), "order")
            return journal.controller_states["village"].plan

        # The lake's inflow is no limit on what it gives.
        made = told(0, {"lake.storage": 70, "lake.inflow": 5})
        assert (made.status, made.rations["lake"].band) == ("verified", "normal")

        made = told(600, {"lake.storage": 30})
        assert "band_change" in [cause.kind for cause in made.causes]
        assert made.rations["lake"].allowed_m3_day == approx(12 * 86.4, rel=1e-3)
        outcome = made.outcome
        assert 700 < np.diff(outcome.times_s) @ outcome.flows_m3s["lake"] < 12 * 86.4 + 3
        assert all(outcome.shortfall_m3[z] < 0.9 * m3 for z, m3 in outcome.demand_m3.items())
        assert {each.limit for each in made.violations} == {"demand"}

        # A failed sensor does not end the drought, and the review keeps the turns.
        kept = told(600 + HOUR, {"lake.storage": 999})
        assert (kept.continues, kept.rations["lake"].band) == (made.id, "alert")


@pytest.mark.system
def test_the_rota_of_an_inp_site_keeps_to_the_outages_of_a_pump_and_a_valve(tmp_path):
    outages = [
        {"asset": name, "from": at(begins * HOUR).isoformat(), "until": at(ends * HOUR).isoformat()}
        for name, begins, ends in [("lift", 2, 4), ("to-low", 1, 3)]
    ]
    site = terraces(tmp_path, PUMPED, sources=None, rota={"shifts": 2}, outages=outages)
    made = plan(site, State.initial(site, START), time_limit=600)
    for name in ("lift", "to-low"):
        assert not running_at(made.schedule.switches[name], np.array([2.5 * HOUR])).any()
    assert "outage" not in {each.limit for each in made.violations}
