from importlib.resources import files

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dispatch.site.load import load_site
from dispatch.state import Change
from telemetry.estimates import state_at, unobservable_tanks
from telemetry.tags import points
from telemetry.twin import MAX_STATUS_CHANGES, Twin, fold, unknown_tags
from telemetry.validation import PointValue
from tests.services.village import START, at, frame, village

SITE, T0, HOUR, DAY = village(), START.timestamp(), 3600, 86400


def folded(*frames, site=SITE, twin=None):
    for each in frames:
        twin, _ = fold(site, twin, each)
    return twin


def test_values_keep_their_time_and_quality_in_si():
    twin = folded(frame(0, {"tower.level": 4.5}), frame(60, {"lift.flow": (20, "uncertain")}))
    assert twin.values == {
        "tower.level": PointValue(4.5, T0, "good"),
        "lift.flow": PointValue(0.02, T0 + 60, "uncertain"),
    }


def test_a_late_frame_fills_gaps_and_replaces_nothing_newer():
    twin = folded(frame(60, {"tower.level": 5}), frame(0, {"tower.level": 1, "lift.status": 1}))
    state = state_at(SITE, twin, T0 + 60)
    assert (twin.time, state.levels, state.running("lift")) == (T0 + 60, {"tower": 5}, 1)


def test_scada_tags_are_mapped_and_strangers_are_named():
    site, sent = village(tags={"LT-1": "tower.level"}), frame(0, {"LT-1": 3, "towr.level": 9})
    assert state_at(site, folded(sent, site=site), T0).levels == {"tower": 3}
    assert unknown_tags(site, sent) == ["towr.level"]


def test_an_inp_site_knows_every_link_and_node_of_its_file():
    path = files("services") / "examples" / "riverside.inp"
    text, table = path.read_text(), points(load_site(path))
    for section, quantity in (("[PIPES]", "flow"), ("[JUNCTIONS]", "pressure")):
        lines = text.split(section)[1].split("[")[0].splitlines()
        names = [line.split()[0] for line in lines if line.split(";")[0].strip()]
        assert names and all(f"{name}.{quantity}" in table for name in names)


def test_run_history_has_changes_only_and_no_impossible_status():
    statuses = [0, 0, 1, 1, (0, "bad"), 2, 0.5, -1, 0]
    twin = folded(*(frame(60 * n, {"lift.status": s}) for n, s in enumerate(statuses)))
    history = state_at(SITE, twin, twin.time).history["lift"]
    assert history == [Change(at(0), 0), Change(at(120), 1), Change(at(480), 0)]


def test_history_is_bounded_and_still_tells_how_the_pump_stood():
    slow = folded(*(frame(DAY * n, {"lift.status": n % 2}) for n in range(10)))
    assert slow.history["lift"] == [(T0 + DAY * n, n % 2) for n in range(6, 10)]
    chatter = folded(*(frame(n, {"lift.status": n % 2}) for n in range(500)))
    assert len(chatter.history["lift"]) == MAX_STATUS_CHANGES


def test_volumes_are_cut_at_local_midnight_and_at_the_billing_day():
    contract = {"per": "month", "bought": "500 m3", "tiers": [{"price": "1 /m3"}]}
    site = village(timezone="Europe/Rome", billing_day=4, sources={"well": {"contract": contract}})
    # Midnight in Rome is at 23 h. 10 L/s is 36 m³ an hour.
    twin = folded(*(frame(h * HOUR, {"well.flow": 10}) for h in (20, 22, 25)), site=site)
    state = state_at(site, twin, twin.time + 600)
    assert state.today["well"] == pytest.approx(2 * 36 + 6)
    assert state.this_month["well"] == pytest.approx(500 + 5 * 36 + 6)
    assert state_at(site, twin, T0 + 48 * HOUR).this_month["well"] == 0
    twin = folded(frame(50 * HOUR, {"well.flow": 0}), site=site, twin=twin)
    state = state_at(site, twin, twin.time)  # with no level, the mean of both flows counts
    assert state.this_month == state.today == {"well": pytest.approx(3 * 18)}


@pytest.mark.parametrize(
    ("readings", "age", "said"),
    [
        ({"tower.level": (4, "uncertain")}, 1800, []),
        ({"tower.level": 4}, 1801, []),
        ({"tower.level": 4}, DAY, ["the level of tank tower is over 30 minutes old"]),
        ({"tower.level": (4, "bad")}, 0, ["the level of tank tower is marked bad"]),
        ({"tower.level": 13.1}, 0, ["the level of tank tower is out of range"]),
        ({"tower.level": -9999}, 0, ["the level of tank tower is out of range"]),
        ({"lift.status": 1}, 0, ["tank tower has no level reading"]),
    ],
)
def test_a_blind_tank_is_named(readings, age, said):
    assert unobservable_tanks(SITE, folded(frame(0, readings)), T0 + age) == said


@pytest.mark.parametrize(("read", "planned"), [(8.02, 8), (-0.01, 0), (8.5, 8.5)])
def test_ripple_at_a_limit_is_dropped_but_an_overflow_is_not(read, planned):
    assert state_at(SITE, folded(frame(0, {"tower.level": read})), T0).levels["tower"] == planned


def test_a_sensor_that_fails_or_recovers_triggers_once():
    twin, kinds = None, []
    for n, quality in enumerate(["good", "bad", "bad", "uncertain", "good"]):
        twin, triggers = fold(SITE, twin, frame(n, {"tower.level": (4, quality)}))
        kinds += [(each.kind, each.asset) for each in triggers]
    assert kinds == [("level_lost", "tower"), ("level_back", "tower")]


_TAGS = st.sampled_from(["tower.level", "lift.status", "lift.power", "well.flow"])
_READINGS = st.tuples(st.integers(0, 2), st.sampled_from(["good", "good", "bad"]))
_FRAMES = st.builds(frame, st.integers(0, 40 * DAY), st.dictionaries(_TAGS, _READINGS))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(_FRAMES, min_size=1, max_size=10), st.randoms(use_true_random=False))
def test_redelivery_in_any_order_changes_nothing(frames, random):
    twin = folded(*frames)
    stored = msgspec.json.encode(twin)
    for each in random.sample(frames, len(frames)):
        assert fold(SITE, msgspec.json.decode(stored, type=Twin), each) == (twin, [])
    folded(frame(41 * DAY, {"lift.status": 1, "well.flow": 5}), twin=twin)
    assert msgspec.json.encode(twin) == stored
