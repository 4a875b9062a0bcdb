"""What a steady state costs beside its bill: lost pressure, dead-headed pumps, a new peak."""

import numpy as np
from numpy.typing import NDArray

from dispatch.hydraulics.steady import Columns
from dispatch.series import Array
from dispatch.tuning.scorer import Scorer, Trial

# Levels alone move a peak of power by a few per cent. More than this is another pump.
PEAK_LEEWAY = 1.05


def harm(scorer: Scorer, trial: Trial, columns: Columns, results: Array) -> Array:
    """The price of a second of each result."""
    caps = scorer.caps or scorer.power_caps(trial, PEAK_LEEWAY)
    pressure = scorer.pressure_harm(results[:, columns.margin])
    dead_head = results[:, columns.dead_head].sum(axis=1)
    peaks = scorer.caps_broken(caps, results[:, columns.power])
    return np.asarray(scorer.per_bad_s * (pressure + dead_head + peaks))


def false_harms(
    scorer: Scorer, trial: Trial, times: Array, switches: int, more: Array, less: Array
) -> NDArray[np.intp]:
    """The moves that would seem to end a harm which the run itself does not suffer.

    Each is made at one of `times`, and brings `more` of one harm and `less` of another. The first
    so many are `switches`, and the rest are pulses.
    """
    run = trial.run
    peaks = scorer.caps_broken(scorer.caps, run.readings.power)
    harms = scorer.pressure_harm(trial.margins) + peaks
    suffers = harms[:-1] + sum(trial.trace.dead_head.values()) > 0
    steps = np.searchsorted(run.times, times).clip(1, len(run.times) - 2)
    calm = ~(suffers[steps - 1] | suffers[steps])
    # Between two switches at one time there is a state that never runs.
    lasting = np.diff(times[:switches], prepend=-1, append=np.inf) > 0
    runs_more, runs_less = np.zeros(len(times), bool), np.ones(len(times), bool)
    runs_more[:switches], runs_less[:switches] = lasting[:-1], lasting[1:]
    return np.flatnonzero(calm & ((runs_more & (more > 0)) | (runs_less & (less > 0))))
