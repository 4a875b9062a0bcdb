"""The village worked by hand: its pump gives 20 L/s for two hours in four, and 10 L/s are drawn."""

import random

from telemetry.twin import fold
from tests.services.village import START, frame, village

SITE, T0, HOUR, DAY = village(), START.timestamp(), 3600, 86400


def life(hours, *, step=300, pumped=20.0, demand=lambda seconds: 10.0, noise=0.0):
    """(seconds, readings) at each step. `true` is the level without noise."""
    level, dice = 4.0, random.Random(1)
    for seconds in range(0, round(hours * HOUR) + 1, step):
        on = int(seconds % (4 * HOUR) < 2 * HOUR)
        read = {"tower.level": level + dice.gauss(0, noise), "true": level}
        yield seconds, read | {"lift.status": on, "lift.flow": on * pumped}
        level += (on * pumped - demand(seconds)) * step / 1e5


def run(rows, site=SITE, twin=None):
    """The twin, and (seconds, kind) of each trigger."""
    raised = []
    for seconds, readings in rows:
        twin, triggers = fold(site, twin, frame(seconds, readings))
        raised += [(seconds, each.kind) for each in triggers]
    return twin, raised


def without(rows, *tags, after=-1):
    for seconds, readings in rows:
        yield seconds, {t: x for t, x in readings.items() if t not in tags or seconds <= after}


def kinds(raised):
    return [kind for _, kind in raised]
