import pytest
from msgspec.structs import replace

from telemetry.clock import lead_after, receive
from telemetry.frames import FrameError
from telemetry.validation import PointValue
from tests.services.village import frame
from tests.telemetry.plant import SITE, T0


@pytest.mark.parametrize(
    ("lead", "newest", "stamped", "wall", "expected"),
    [
        pytest.param(None, None, 0, 3, 0, id="live, with some delay"),
        pytest.param(None, None, 0, 9000, -9000, id="a recording"),
        pytest.param(0, 0, 600, 10, 590, id="a fast simulation"),
        pytest.param(0, 0, 60, 7200, 0, id="a backlog"),
        pytest.param(-9000, 0, 0, 9500, -9000, id="a duplicate"),
        pytest.param(-9000, 0, 9500, 9500, 0, id="a recording, then live"),
        pytest.param(3600, 3600, 3700, 3700, 0, id="a fast clock put right"),
        pytest.param(80_000, 80_000, 160_000, 0, 160_000, id="days ahead, step by step"),
    ],
)
def test_the_sites_clock_follows_its_frames(lead, newest, stamped, wall, expected):
    newest = None if newest is None else T0 + newest
    assert lead_after(lead, newest, frame(stamped, {}), T0 + wall) == expected


@pytest.mark.parametrize(("lead", "newest"), [(None, None), (0, T0)])
def test_a_leap_into_the_future_is_refused(lead, newest):
    with pytest.raises(FrameError, match="in the future"):
        lead_after(lead, newest, frame(90_000, {}), T0)


def received(*frames, lead=None, twin=None):
    """Each frame is (seconds on the wall clock, seconds on its stamp, readings)."""
    for wall, stamp, readings in frames:
        lead, twin, _ = receive(SITE, lead, twin, frame(stamp, readings), T0 + wall)
    return lead, twin


def test_a_frame_from_the_future_leaves_no_trace_once_a_true_one_follows():
    first = (0, 0, {"tower.level": 4, "lift.status": 0, "well.flow": 5})
    slip = (30, 20 * 3600, {"tower.level": 7, "lift.status": 1, "well.flow": 9})
    true = (60, 60, {"tower.level": 3.99})
    lead, twin = received(first, slip, true)
    assert (lead, replace(twin, live_at=0)) == received(first, true)
    with pytest.raises(FrameError, match="ahead of the site's other frames"):
        received(slip, lead=lead, twin=twin)


def test_a_first_frame_from_the_future_hides_nothing():
    lead, twin = received((0, 7200, {"tower.level": 7}), (9, 9, {"tower.level": 4}))
    assert (lead, twin.values["tower.level"]) == (0, PointValue(4, T0 + 9, "good"))


def test_a_clock_that_was_fast_for_long_keeps_what_it_told():
    fast = [(60 * n, 7200 + 60 * n, {"tower.level": 4, "lift.status": n > 4}) for n in range(10)]
    lead, twin = received(*fast, (600, 600, {"tower.level": 4.1}))
    assert (lead, twin.time, twin.values["tower.level"].value) == (0, T0 + 600, 4.1)
    assert twin.values["lift.status"].fault == "future"
    assert twin.history["lift"][-1] == (pytest.approx(T0 + 300, abs=61, rel=0), 1)


def test_a_fast_simulation_is_not_undone_by_its_own_duplicates():
    fast = [(n, 300 * n, {"tower.level": 4 + n / 100}) for n in range(9)]
    assert received(*fast, (10, *fast[0][1:]), (11, *fast[3][1:])) == received(*fast)
