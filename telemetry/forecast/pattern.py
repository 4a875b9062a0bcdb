"""From the site's stated pattern to the learnt profile, as fast as the pattern proves wrong."""

import numpy as np

from dispatch.series import Array

_LEVEL_WORTH_HOURS = 12  # of history, against which the pattern's stated level is weighed
# The share of the pattern's misses that is taken to repeat, until history shows it.
_DOUBT, _DOUBT_WORTH_HOURS = 0.15, 12


def blend(
    past: Array, learnt: Array, support: Array, stated: Array, *, is_stated: bool
) -> tuple[Array, Array]:
    """The flow to expect of each hour, past and to come, and the pattern's share in it."""
    known = ~np.isnan(past)
    if not is_stated or not known.any():
        kept = (support == 0).astype(np.float64)
        return np.where(kept, stated, learnt), kept
    before = stated[: len(past)]
    worth = _LEVEL_WORTH_HOURS * np.abs(stated).mean()
    total = np.abs(before[known]).sum() + worth
    gap = (past - before)[known].sum()
    scaled = stated + (np.abs(stated) * gap / total if total else gap / known.sum())
    days = _worth_days(past - scaled[: len(past)])
    kept = days / (days + support)
    return kept * scaled + (1 - kept) * learnt, kept


def _worth_days(misses: Array) -> float:
    """The days of history that the pattern is worth: few, if it misses alike from day to day."""
    doubt = _DOUBT
    for lag in (24, 168):
        now, then = misses[lag:], misses[:-lag]
        both = ~np.isnan(now + then)
        now, then = now[both], then[both]
        alike = 2 * float(now @ then) / (float(now @ now + then @ then) or 1.0)
        seen = (alike * len(now) + _DOUBT * _DOUBT_WORTH_HOURS) / (len(now) + _DOUBT_WORTH_HOURS)
        doubt = seen if lag == 24 or (len(now) >= 168 and seen > doubt) else doubt
    doubt = float(np.clip(doubt, 0.02, 0.999))
    return (1 - doubt) / doubt
