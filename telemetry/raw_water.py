"""Telling a real change of raw-water quality from noise: a median filter, and then a deadband.

The median removes spikes, such as those of air bubbles. The deadband is on what the reading does
to a plant's price or capacity, so it fits any unit, and is wide where the curves are flat.
"""

from statistics import median_low

from msgspec import Struct

from dispatch.evaluation.raw_water import affected
from dispatch.language import english
from dispatch.plan import Event
from dispatch.site.schema import Site
from telemetry.events import EventKind
from telemetry.validation import PointValue

# Samples are at least this far apart, so that a spike is one sample however fast the scan is.
SAMPLE_S = 240
# The median is of the samples within this time, but of no fewer and no more than so many.
WINDOW_S, LEAST_SAMPLES, MOST_SAMPLES = 1800, 3, 5


class FilteredReading(Struct, frozen=True):
    """`value` is what plans use. It stays as it is while the sensor is lost."""

    value: float
    samples: tuple[tuple[float, float], ...]  # each is a time and a reading


def with_reading(
    site: Site, known: dict[str, FilteredReading], name: str, new: PointValue
) -> tuple[dict[str, FilteredReading], list[Event]]:
    """The filters after a validated reading, and its event if the change is real."""
    last = known.get(name)
    samples = last.samples if last else ()
    if new.quality == "bad" or (samples and abs(new.time - samples[-1][0]) < SAMPLE_S):
        return known, []
    samples = (*samples, (new.time, new.value))[-MOST_SAMPLES:]
    recent = sum(new.time - time <= WINDOW_S for time, _ in samples)
    samples = samples[-max(recent, LEAST_SAMPLES) :]
    value = median_low(reading for _, reading in samples)
    before = {other: each.value for other, each in known.items()}
    if not affected(site, before, before | {name: value}):
        return known | {name: FilteredReading(last.value if last else value, samples)}, []
    now = site.raw_water[name].in_words(value)
    if last is None:
        said = english("the reading of {text} is {value}", text=name, value=now)
    elif value > last.value:
        said = english("the reading of {text} has risen to {value}", text=name, value=now)
    else:
        said = english("the reading of {text} has fallen to {value}", text=name, value=now)
    event = Event(EventKind.RAW_WATER_CHANGED, name, said)
    return known | {name: FilteredReading(value, samples)}, [event]
