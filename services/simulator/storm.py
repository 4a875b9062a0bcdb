"""The raw water of the simulated plant. Its numbers come from the site's own curves.

A reading rests at the best corner of those curves. A storm takes it to the worst corner in an hour,
and it recedes through the storm's last third.
"""

from collections.abc import Iterable
from datetime import datetime
from functools import partial

import numpy as np

from dispatch.evaluation.raw_water import corners, severity
from dispatch.series import Steps
from dispatch.site.schema import Site
from dispatch.units import HOUR

STORM_HOURS = 9
_STEP_S = 300


def followed(site: Site) -> list[str]:
    """The readings that some dose or capacity follows."""
    return [name for name in site.raw_water if corners(site, name)]


def true_reading(site: Site, name: str, storms: Iterable[tuple[datetime, datetime]]) -> Steps:
    """A reading through time, with storms that each have a start and an end."""
    stated, key = corners(site, name), partial(severity, site, name)
    calm, worst = min(stated, key=key), max(stated, key=key)
    reading = Steps.constant(calm)
    for start, end in storms:
        lasts = (end - start).total_seconds()
        passed = np.append(np.arange(0, lasts, _STEP_S), lasts)
        shape = np.interp(passed, [0, HOUR, lasts * 2 / 3, lasts], [0, 1, 1, 0])
        reading += Steps(start.timestamp() + passed, (worst - calm) * shape)
    return reading
