import json
from pathlib import Path

import msgspec
import numpy as np
import pytest

from benchmarks.twin_accuracy import score
from dispatch.site.load import load_site
from dispatch.tables.timeseries import read_series
from services.simulator.replay import to_recording
from telemetry.estimates import demands, levels, pump_ratios, unobservable_tanks
from telemetry.estimation.virtual_sensor import RecursiveLeastSquares
from telemetry.twin import Twin
from tests.services.village import village
from tests.telemetry.plant import DAY, HOUR, SITE, T0, kinds, life, run, without


@pytest.mark.parametrize("lacking", [(), ("lift.flow",)], ids=["by meter", "by status"])
def test_a_lost_level_follows_the_pump_with_growing_doubt(lacking):
    rows, twin, sigmas = list(life(7)), None, []
    for seconds, readings in without(without(rows, *lacking), "tower.level", after=HOUR):
        twin, _ = run([(seconds, readings)], twin=twin)
        if seconds >= 2 * HOUR:
            level = levels(SITE, twin, twin.time)["tower"]
            assert level.value == pytest.approx(readings["true"])
            assert (level.measured, level.age_s) == (False, seconds - HOUR)
            sigmas.append(level.sigma)
    assert sigmas[0] > 0 and (np.diff(sigmas) > 0).all()
    assert unobservable_tanks(SITE, twin, twin.time) == []


def test_a_slow_sensor_counts_as_measured_and_is_carried_on_between_its_readings():
    site = village(tags={"LT": {"measures": "tower.level", "stale_after": "2 h"}})
    twin, _ = run(without(life(1), "tower.level", after=0), site)
    level = levels(site, twin, twin.time)["tower"]
    assert level.value == pytest.approx(4.36) and level.measured and 0.02 < level.sigma < 0.2
    assert not levels(site, twin, T0 + 2 * HOUR + 1)["tower"].measured


def test_in_silence_the_last_flows_go_on_until_nothing_is_known():
    twin, _ = run([(0, {"tower.level": 4, "lift.status": 1})])
    assert levels(SITE, twin, T0 + 2 * HOUR)["tower"].value == pytest.approx(4.72)
    assert levels(SITE, twin, T0 + 400 * DAY)["tower"][:2] == (8, 8)


def test_an_unmetered_feed_makes_the_doubt_grow_faster_and_teaches_nothing():
    site = village(pumps={}, pipes={
        "feed": {"from": "well", "to": "tower"}, "main": {"from": "tower", "to": "homes"}
    })  # fmt: skip
    twin, raised = run([(300 * n, {"tower.level": 4}) for n in range(40)], site)
    assert not raised and not twin.demand_histories
    assert unobservable_tanks(site, twin, twin.time + 3 * HOUR)


def test_demand_is_inferred_hour_by_hour():
    twin, _ = run(life(5.1, demand=lambda seconds: 6 + seconds // HOUR))
    assert twin.demand_histories["homes"].flows == pytest.approx(
        [6e-3, 7e-3, 8e-3, 9e-3, 10e-3], rel=2e-3
    )
    assert demands(SITE, twin, twin.time)["homes"][:2] == (pytest.approx(0.01, 2e-3), "inferred")


def test_a_metered_zone_is_taken_out_of_its_tanks_balance():
    zones = {"homes": {"demand": "5 L/s"}, "farm": {"demand": "5 L/s"}}
    site = village(zones=zones, pipes={f"to {z}": {"from": "tower", "to": z} for z in zones})
    twin, _ = run([(s, r | {"farm.flow": 6}) for s, r in life(1.1)], site)
    found = {zone: history.flows[0] for zone, history in twin.demand_histories.items()}
    assert found == pytest.approx({"homes": 4e-3, "farm": 6e-3}, rel=2e-3)


def test_water_that_may_have_spilt_is_not_demand():
    twin, raised = run((300 * n, {"tower.level": 8, "lift.status": 1}) for n in range(40))
    assert not raised and not twin.demand_histories


def test_learnt_demand_carries_a_level_where_the_sites_is_wrong():
    rows = list(life(4 * 24 + 6, step=900))
    site = village(zones={"homes": {"demand": "14 L/s"}})
    twin, _ = run(without(rows, "tower.level", after=4 * DAY), site)
    assert levels(site, twin, twin.time)["tower"].value == pytest.approx(rows[-1][1]["true"], 0.01)


def test_a_worn_pumps_flow_is_learnt_and_stands_in_for_its_meter():
    rows = list(life(10, pumped=16))
    twin, raised = run(without(rows, "lift.flow", "tower.level", after=4 * HOUR - 1))
    assert pump_ratios(SITE, twin) == {"lift": 0.8} and kinds(raised).count("pump_drift") == 1
    assert levels(SITE, twin, twin.time)["tower"].value == pytest.approx(rows[-1][1]["true"])
    assert pump_ratios(SITE, run(life(10, pumped=19.6))[0]) == {}


def test_a_worn_pump_is_learnt_from_levels_and_statuses_alone():
    rows = list(without(life(18, pumped=16, noise=0.01), "lift.flow"))
    twin, raised = run(without(rows, "tower.level", after=16 * HOUR))
    level = levels(SITE, twin, twin.time)["tower"]
    assert level.value == pytest.approx(rows[-1][1]["true"], abs=0.06)  # the rating gives 0.29 more
    assert kinds(raised) == ["level_lost"]


def test_a_restart_or_a_frame_for_each_tag_makes_no_difference():
    rows, stored = list(life(6, noise=0.01)), None
    for seconds, readings in rows:
        for tag, value in readings.items():
            twin, _ = run([(seconds, {tag: value})], twin=stored)
            stored = msgspec.json.decode(msgspec.json.encode(twin), type=Twin)
    assert stored == run(rows)[0]


def test_a_twin_of_release_1_goes_on_from_its_estimate():
    release = Path(__file__).parents[1] / "releases/v1"
    site = load_site(release / "sites/village.yaml")
    stored = json.loads((release / "messages/state.jsonl").read_text())["twin"]
    stored["books"]["gauges"]["tower"] = [3.0, 0.2, stored["time"] - 3 * HOUR, 0.0]
    stored["values"]["tower.level"][2] = "bad"
    old = msgspec.json.decode(json.dumps(stored), type=Twin)
    twin, _ = run([(old.time - T0 + 300 * n, {"borehole.status": 1}) for n in (1, 2, 3)], site, old)
    level = levels(site, twin, twin.time)["tower"]
    # For 16 minutes, 25 L/s have come in and 5 L/s have left, over 150 m².
    assert (level.value, level.sigma) == pytest.approx((3.13, 0.2), abs=0.01)
    assert (twin.demand_histories, twin.history) == (old.demand_histories, old.history)


def test_a_twin_stored_with_no_books_goes_on():
    totals = '"totals":{"day_began":0,"day_ends":1,"month_began":0,"today":{},"this_month":{},'
    values = f'"values":{{"tower.level":[4,{T0},"good"]}}'
    old = msgspec.json.decode(f'{{"v":1,"time":{T0},{values},{totals}"peaks":{{}}}}}}', type=Twin)
    twin, _ = run([(HOUR, {"lift.status": 0})], twin=old)
    assert levels(SITE, twin, twin.time)["tower"].age_s == HOUR


def test_the_fit_agrees_with_least_squares():
    dice = np.random.default_rng(0)
    clues = np.c_[np.ones(200), dice.normal(50, 2, (200, 3))]
    outcomes, fit = (
        clues @ [1, 0.5, -0.2, 0] + dice.normal(0, 0.05, 200),
        RecursiveLeastSquares.blank(4),
    )
    for row, outcome in zip(clues, outcomes, strict=True):
        fit = fit.update(row.tolist(), outcome)
    expected = clues[0] @ np.linalg.lstsq(clues, outcomes)[0]
    assert fit.weights() @ clues[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.system
def test_hidden_levels_and_false_alarms_over_four_weeks_of_c_town(data):
    site = load_site(data / "networks" / "CTOWN.INP")
    series = read_series(data / "telemetry" / "ctown-year.csv")
    found = score(to_recording(site, series, until=series.frame.index[4 * 168].timestamp()))
    ours, held, _ = np.vstack(list(found.errors.values())).mean(axis=0)
    assert len(found.errors) == 7 and ours <= held / 2
    errors, _, sigmas = np.vstack(list(found.errors.values())).T
    assert 0.9 <= np.mean(errors <= 2 * sigmas) <= 0.99
    assert found.alarms.total() < found.weeks
