from datetime import UTC, datetime

import pytest

from dispatch.simulation.epanet.districts import districts
from dispatch.site.load import load_site
from telemetry.estimates import pump_ratios
from telemetry.site_model.ratings import ratings
from tests.telemetry.plant import run

# Each pump's one-point curve gives 20 L/s at the 30 m from the lake to the tower's surface.
NETWORK = """
[RESERVOIRS]
lake 0
[TANKS]
tower 25 5 0 8 60 0
[JUNCTIONS]
low 0 2
mid 0 3 night
high 0 1 night
[PIPES]
a low mid 1 900 140
b mid tower 1 900 140
[PUMPS]
duty lake low HEAD c
spare lake low HEAD c
booster mid high HEAD c
[CURVES]
c 20 30
[STATUS]
spare Closed
[PATTERNS]
day 1 3
night 2 0.5
[OPTIONS]
Units LPS
Pattern day
Demand Multiplier 2
[END]
"""


@pytest.fixture
def site(tmp_path):
    (tmp_path / "town.inp").write_text(NETWORK)
    return load_site(tmp_path / "town.inp")


def test_pumps_cut_a_network_into_districts(site):
    found = {name: (d.junctions, d.tanks, d.boundary) for name, d in districts(site).items()}
    assert found == {
        "tower": (["low", "mid"], ["tower"], {"duty": 1, "spare": 1, "booster": -1}),
        "high": (["high"], [], {"booster": 1}),
    }


def test_demand_follows_each_pattern_the_default_one_and_the_multiplier(site):
    monday = datetime(2026, 1, 5, tzinfo=UTC)
    demand = districts(site)["tower"].demand(site, monday, 7200)
    flows = demand.at([monday.timestamp(), monday.timestamp() + 3600])
    assert flows == pytest.approx([2e-3 * (2 * 1 + 3 * 2), 2e-3 * (2 * 3 + 3 * 0.5)])


def test_a_pump_is_rated_whether_or_not_the_file_runs_it(site):
    for pump in ("duty", "spare"):
        assert ratings(site)[pump].flows == {1: pytest.approx(0.02, rel=0.02)}
        assert ratings(site)[pump].station == ("duty", "spare")


@pytest.mark.parametrize(("is_open", "drifts"), [(0, {"duty": 1.5}), (1, {})])
def test_a_pump_has_not_drifted_when_its_bypass_stands_otherwise(tmp_path, is_open, drifts):
    bypass = "[PIPES]\nbypass low lake 900 80 100 0 Closed\n"
    control = "[CONTROLS]\nLINK bypass OPEN IF NODE tower ABOVE 7.9\n"
    (tmp_path / "town.inp").write_text(NETWORK.replace("[PUMPS]", f"{bypass}{control}[PUMPS]"))
    site = load_site(tmp_path / "town.inp")
    readings = {"duty.status": 1, "duty.flow": 30, "bypass.status": is_open}
    twin, _ = run([(600 * n, readings) for n in range(12)], site)
    assert pump_ratios(site, twin) == pytest.approx(drifts, rel=0.03)
