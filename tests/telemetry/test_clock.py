import pytest

from telemetry.clock import lead_after
from telemetry.frames import FrameError
from tests.services.village import START, frame

T0 = START.timestamp()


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
