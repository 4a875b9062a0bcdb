import pytest

from dispatch.site.load import load_site
from dispatch.site.mistakes import SiteError
from telemetry.estimates import levels, state_at
from telemetry.tags import as_sent
from telemetry.twin import arrival
from telemetry.validation import describe_fault
from tests.services.village import TEXT, frame, village
from tests.telemetry.plant import HOUR, SITE, T0, kinds, life, run


def faults(point, readings, step=60, site=SITE, tag=None):
    twin, found = None, []
    for n, reading in enumerate(readings):
        twin, _ = run([(n * step, {tag or point: reading})], site, twin)
        value = twin.values[point]
        found.append(value.fault if value.quality == "bad" else value.quality)
    return found


@pytest.mark.parametrize(
    ("tag", "raw", "si"),
    [
        ({"measures": "tower.level", "unit": "ft"}, 10, 3.048),
        ({"measures": "tower.level", "unit": "%"}, 25, 2.0),
        ({"measures": "tower.level", "scale": 0.5, "offset": -2}, 12, 4.0),
        ({"measures": "lift.flow", "unit": "m3/h", "scale": 0.1}, 720, 0.02),
        ({"measures": "homes.pressure", "unit": "bar"}, 2, 20.394),
        ({"measures": "lift.status", "scale": -1, "offset": 1}, 0, 1),
    ],
)
def test_a_tag_is_scaled_into_si_and_back(tag, raw, si):
    site = village(tags={"X": tag})
    value = run([(0, {"X": raw})], site)[0].values[tag["measures"]]
    assert (value.value, value.quality) == (pytest.approx(si), "good")
    assert as_sent(site, tag["measures"], si) == ("X", pytest.approx(raw))


@pytest.mark.parametrize(
    ("tag", "said"),
    [
        ("{measures: tower.level, unit: bar}", "there is no unit 'bar'"),
        ("{measures: tower.level, scale: 0}", "should not be 0"),
        ("{measures: tower.level, min: 3, max: 1}", "should be above `min`"),
        ("{measures: tower.level, unti: m}", "did you mean 'unit'"),
        ("tower.inflow", "there is no source or reservoir 'tower'"),
    ],
)
def test_a_faulty_tag_is_refused(tmp_path, tag, said):
    (tmp_path / "site.yaml").write_text(f"{TEXT}tags:\n  X: {tag}\n")
    with pytest.raises(SiteError, match=said):
        load_site(tmp_path / "site.yaml")


def test_a_tags_own_range_and_rate_are_in_its_unit():
    tag = {"measures": "lift.flow", "unit": "m3/h", "min": 0, "max": 100, "max_rate": 10}
    found = faults("lift.flow", [70, 101, 75, 90, 80, -1], site=village(tags={"X": tag}), tag="X")
    assert found == ["good", "range", "good", "jump", "good", "range"]


def test_a_sentinel_is_out_of_range_and_the_sources_flag_is_kept():
    assert faults("lift.flow", [20, -9999, (20, "bad")]) == ["good", "range", "flagged"]


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        pytest.param([4, 7, 4.01], "good jump good", id="a spike"),
        pytest.param([4, 6, 6.01, 6.02], "good jump jump jump", id="a sensor set anew"),
        pytest.param([4, 7, 1, 7, 1], "good jump jump jump jump", id="a wild sensor"),
        pytest.param([7, 6, 5, 4], "good jump jump good", id="a tank that really drains"),
        pytest.param([4, -99, 7], "good range jump", id="past a bad reading"),
    ],
)
def test_a_level_cannot_jump(readings, expected):
    assert faults("tower.level", readings) == expected.split()


def test_a_stuck_level_is_caught_and_estimated_from_when_it_stuck():
    # With the pump off, the level falls 0.36 m an hour from the 5 m at which the sensor sticks.
    rows = [(300 * n, {"tower.level": 5, "lift.status": 0}) for n in range(37)]
    twin, [(seconds, kind)] = run(rows)
    level = levels(SITE, twin, twin.time)["tower"]
    assert kind == "level_lost" and HOUR < seconds < 2 * HOUR
    assert (level.value, level.why) == (
        pytest.approx(3.92),
        "the level of tank tower is stuck at one value",
    )
    assert kinds(run([(11100, {"tower.level": 3.89})], twin=twin)[1]) == ["level_back"]


@pytest.mark.parametrize(
    ("kept", "then", "saturates"), [(8, 7.97, True), (8, 5, False), (None, 7.97, False)]
)
def test_a_sensor_saturates_if_it_rests_at_a_limit_and_leaves_it_smoothly(kept, then, saturates):
    twin, _ = run((60 * n, {"tower.level": x}) for n, x in enumerate([8, *[kept] * 6, then]))
    assert ("tower" in twin.estimator.saturating) == saturates


def test_an_empty_tank_and_an_idle_pump_are_no_flat_lines():
    readings = {"tower.level": 0, "lift.status": 0, "lift.flow": 0, "lift.power": 0}
    twin, raised = run((600 * n, readings) for n in range(200))
    assert not raised and {value.quality for value in twin.values.values()} == {"good"}


def test_a_steady_pressure_is_doubted_after_hours_and_lost_only_if_its_tag_says_so():
    assert faults("homes.pressure", [30] * 8, HOUR) == ["good"] * 6 + ["uncertain"] * 2
    site = village(tags={"X": {"measures": "homes.pressure", "flat_after": "2 h"}})
    found = faults("homes.pressure", [30, 30, 30, 30, 31], HOUR, site)
    assert found == ["good", "good", "flat", "flat", "good"]


def test_a_silent_level_is_lost_once_and_comes_back():
    rows = [(s, r if not 600 < s < 7200 else {"lift.status": r["lift.status"]}) for s, r in life(2)]
    assert run(rows)[1] == [(3000, "level_lost"), (7200, "level_back")]


def test_age_is_told_against_the_tags_own_limit():
    value = run([(0, {"tower.level": 4})])[0].values["tower.level"]
    assert describe_fault(value, T0 + HOUR) == "is over 30 minutes old"
    assert describe_fault(value, T0 + HOUR, stale_s=2 * HOUR) == ""


def test_duplicates_and_late_frames_are_told_apart():
    twin, _ = run([(60, {"tower.level": 4})])
    sent = [(120, "tower.level"), (60, "tower.level"), (60, "lift.flow"), (0, "tower.level")]
    found = [arrival(SITE, twin, frame(seconds, {tag: 4})) for seconds, tag in sent]
    assert found == ["new", "duplicate", "new", "late"]


def test_a_sentinel_stays_out_of_the_months_volume_and_peak():
    rows = [(5, 10), (65535, 65535), (-32768, 9999), (5, 10)]
    twin, _ = run(
        (100 * n, {"well.flow": flow, "lift.power": power}) for n, (flow, power) in enumerate(rows)
    )
    assert twin.totals.this_month["well"] == pytest.approx(0.5)
    assert state_at(SITE, twin, twin.time).this_month["well"] == pytest.approx(1.5)
    assert twin.totals.peaks == {"grid": pytest.approx(10e3 * 100 / 900)}


@pytest.mark.parametrize(
    ("before", "stuck_at", "last"),
    [
        pytest.param([4.01, 3.99] * 8, 4, "flat", id="noisy"),
        pytest.param([2.01, 1.99] * 2 + [2 + n / 30 for n in range(60)], 4, "flat", id="fast"),
        pytest.param([4.01, 4.01, 3.99, 3.99] * 8, 4, "good", id="coarse"),
        pytest.param([4.16 - n / 100 for n in range(16)], 4, "good", id="smooth"),
        pytest.param([7.99, 7.97] * 8, 8, "good", id="full"),
    ],
)
def test_only_a_noisy_level_is_stuck_by_repeats_alone(before, stuck_at, last):
    slow = village(zones={"homes": {"demand": "0.1 L/s"}})
    found = faults("tower.level", before + [stuck_at] * 7, 300, slow)
    assert (set(found[:-1]), found[-1]) == ({"good"}, last)
