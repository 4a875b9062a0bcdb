"""What a linearisation must know of the tanks that a run fills."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dispatch.inputs.units import HOUR
from dispatch.series import Array
from dispatch.tuning.bands import AT_BRIM_M, Bands
from dispatch.tuning.scorer import Trial

# A tank that peaks this near its brim may be pushed into it.
NEAR_BRIM_M = 0.02
SEALED_S = 2 * HOUR


class Refusal(NamedTuple):
    """Water that a full tank turns away before a knot, which may become more, or less."""

    knot: int
    tank: int
    volume: float


def sealed_tanks(bands: Bands, trial: Trial, times: Array) -> NDArray[np.bool_]:
    """By time and tank: it has stood full, without chatter, for a good while.

    Such a tank is solved shut. Open, it would draw the pressure down for all the others.
    """
    run = trial.run
    lapses = np.cumsum(run.readings.levels < bands.tops - AT_BRIM_M, axis=0)
    since, now = np.searchsorted(run.times, [times - SEALED_S, times]).clip(max=len(lapses) - 1)
    stayed_full = (lapses[now] == lapses[since]) & (since > 0)[:, None]
    return np.asarray(stayed_full & ~bands.must_not_fill)


def refusals(
    bands: Bands, trial: Trial, times: Array, sealed: NDArray[np.bool_], inflows: Array
) -> Iterator[Refusal]:
    """Tank by tank. `inflows` are what each would take just before each knot, by its column."""
    levels, at_knots = trial.run.readings.levels, trial.run.levels_at(times)
    full, near_brim = levels[:-1] >= bands.tops - AT_BRIM_M, bands.tops - NEAR_BRIM_M
    ends_a_span = np.diff(times, prepend=0) > 0
    for tank in np.flatnonzero(~bands.must_not_fill & (levels.max(axis=0) > near_brim)):
        shut_s = np.append(0.0, trial.trace.totals(full[:, tank].astype(float), times))
        inflow = inflows[:, tank]
        filling = (at_knots[:, tank] > near_brim[tank]) & (inflow > 0)
        unsealed = ~(sealed[:, tank] & np.roll(sealed[:, tank], 1))
        for k in np.flatnonzero(((shut_s > 0) | filling) & unsealed & ends_a_span):
            yield Refusal(int(k), int(tank), shut_s[k] * max(inflow[k], 0.0))
