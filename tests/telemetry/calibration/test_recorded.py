import numpy as np
from pytest import approx

from telemetry.calibration.recorded import recorded_samples, split, thinned
from telemetry.calibration.samples import Samples
from tests.services.village import START, frame, village

HOUR, DAY = 3600, 86400


def recorded(rows):
    samples, rejected = recorded_samples(village(), (frame(*row) for row in rows))
    return (samples.times - START.timestamp()) / HOUR, samples.column("tower.level"), rejected


def test_a_wild_level_is_dropped_and_a_stuck_one_from_its_first_repeat():
    levels = 4 + np.random.default_rng(0).normal(0, 0.01, 60)
    levels[6], levels[30:] = -9999, levels[30]
    hours, read, rejected = recorded(
        (300 * n, {"tower.level": float(x)}) for n, x in enumerate(levels)
    )
    assert np.isnan(read[hours > 2.5]).all() and np.nanmin(read) > 3.9
    assert not np.isnan(read[(hours > 0.5) & (hours <= 2.5)]).any()
    assert rejected == {"tower.level": 1 + 24}


def test_levels_that_the_model_cannot_explain_are_kept():
    rising = ((600 * n, {"tower.level": 2 + 0.1 * n, "lift.status": 0.0}) for n in range(40))
    hours, read, rejected = recorded(rising)
    assert (read, rejected) == (approx(2 + 0.6 * hours), {})


def test_a_level_that_is_logged_between_the_statuses_is_interpolated():
    rows = [(300 * n, {"lift.status": 0.0}) for n in range(73)]
    rows += [(1800 * n + 400, {"tower.level": 5 - 0.1 * n}) for n in range(13)]
    hours, read, _ = recorded(sorted(rows, key=lambda row: row[0]))
    assert len(hours) > 10 and read[1:] == approx(5 - 0.2 * (hours[1:] - 1 / 9))


def test_the_days_that_are_held_out_are_days_with_readings():
    times = np.concatenate(
        [np.arange(0, 9 * DAY + 1, HOUR), 20 * DAY + np.arange(0, DAY + 1, HOUR)]
    )
    fitted, held_out = split(village(), Samples(times, {"tower.level": np.ones(len(times))}))
    assert (fitted.times[-1], held_out.times[0], held_out.times[-1]) == (8 * DAY, 8 * DAY, 21 * DAY)


def test_thinning_lengthens_the_step_before_it_drops_the_oldest_days():
    samples = Samples(times := np.arange(0, 4 * DAY, 300), {"a": times})
    for most, first, step in [(2000, 0, 300), (200, 0, 1800), (100, 0, HOUR), (24, 3 * DAY, HOUR)]:
        assert list(thinned(samples, most).column("a")) == list(range(first, 4 * DAY, step))
