import numpy as np
import pytest

from dispatch.forecast import Forecast
from dispatch.planner import pose
from dispatch.schedule import OFF, ON, Interval, Switch, overwrite, running_at, tidy
from dispatch.search.edits import enforce_limits
from tests.dispatch.riverside import edited, state_of

MINUTES = np.arange(0, 86400, 60.0)


def random_switches(rng):
    times = sorted(60 * rng.choice(np.arange(1, 1440), rng.integers(20), replace=False))
    first = rng.integers(2)
    return [Switch(int(time), int(first + n) % 2) for n, time in enumerate([0, *times])]


def test_overwriting_is_assigning_to_a_slice_of_minutes():
    rng = np.random.default_rng(1)
    for _ in range(200):
        switches, setting = random_switches(rng), (OFF, ON)[rng.integers(2)]
        begins, ends = sorted(rng.integers(-60, 1500, 2).tolist())
        expected = running_at(switches, MINUTES)
        expected[max(begins, 0) : max(ends, 0)] = setting.running
        written = overwrite(switches, Interval(60 * begins, 60 * ends, setting), 86400)
        assert written == tidy(written)
        assert (running_at(written, MINUTES) == expected).all()


@pytest.mark.parametrize("most", [0, 1, 3])
def test_enforcing_keeps_the_limit_on_starts_and_the_running_time(most, tmp_path):
    site = edited(tmp_path, yaml=f"planning: {{max_starts: {most}}}")
    problem, rng = pose(site, state_of(site), Forecast()), np.random.default_rng(2)
    for _ in range(100):
        switches = random_switches(rng)
        on = running_at(enforce_limits(problem, "Booster", switches), MINUTES) > 0
        assert (on & ~np.roll(on, 1)).sum() <= most
        if most > 1:
            assert on.sum() == running_at(switches, MINUTES).sum()
