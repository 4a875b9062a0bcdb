"""Public networks, judged by a checker that shares no code with Clearwell."""

import json
import subprocess

import pytest
from msgspec.structs import replace

from benchmarks.cases import CASES
from dispatch.planner import plan
from dispatch.site.load import load_site
from services.reports.plan import write_plan
from tests.dispatch.riverside import state_of

pytestmark = pytest.mark.system


@pytest.mark.parametrize(
    ("name", "seconds", "most"),
    [
        ("van Zyl", 6, 330),
        ("Net1", 6, 143.5),
        ("Net3", 3, 181),
        ("Richmond skeleton", 5, 11500),
        ("D-Town", 1.5, 1054),
    ],
)
def test_the_referee_accepts_the_plan_at_its_cost(name, seconds, most, data, referee, tmp_path):
    case = CASES[name]
    site, state, forecast = case.question()
    made = plan(site, state, forecast, time_limit=seconds)
    write_plan(site, state, made, tmp_path)
    command = [*referee, case.network, tmp_path / "schedule.csv"]
    verdict = json.loads(subprocess.run([*command, *case.flags()], capture_output=True).stdout)
    assert (made.status, verdict["faults"]) == ("verified", [])
    assert made.cost == pytest.approx(verdict["cost"], rel=5e-3)
    assert made.baseline_cost == pytest.approx(verdict["own_controls_cost"], rel=5e-3)
    assert verdict["cost"] <= most


def test_treatment_costs_and_tiers_shift_net3_between_its_sources(data, tmp_path):
    def lake_volume(terms):
        network = json.dumps(str(data / "networks/Net3.inp"))
        (tmp_path / "net3.yaml").write_text(
            f"version: 1\nnetwork: {network}\ntariffs: {{flat: {{price: 0.1 /kWh}}}}\n{terms}"
        )
        site = load_site(tmp_path / "net3.yaml")
        made = plan(site, state_of(site), time_limit=2)
        assert made.status == "verified"
        return 900 * sum(made.outcome.flows_m3s["Lake"])

    # The river can be shut off only if its bypass may close while its pump is off.
    river = "interlocks: [{links: ['335', '330'], rule: independent}]\n"
    river += "plants: {river-works: {at: River, cost: 0.10 /m3}}\n"
    tiers = "[{up_to: 8000 m3, price: 0.01 /m3}, {price: 0.30 /m3}]"
    assert lake_volume("plants: {lake-works: {at: Lake, cost: 0.20 /m3}}") < 500
    assert lake_volume(river) > 17000
    tiered = lake_volume(f"{river}sources: {{Lake: {{contract: {{tiers: {tiers}}}}}}}")
    assert tiered == pytest.approx(8000, rel=0.03)


def test_a_live_plan_keeps_room_in_a_tank_that_would_drive_a_pump_off_its_curve(data):
    """While t5 is full, the main pumps push all their water through the booster."""
    site = load_site(data / "networks/van_zyl.inp").with_planning(margin=0.05, max_starts=4)
    made = plan(site, replace(state_of(site), live=True), time_limit=4)
    assert made.status == "verified"
    assert max(made.outcome.levels_m["t5"]) <= 4.75
