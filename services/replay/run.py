"""One pass over a recording, and all that is noted on the way."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import timedelta

from msgspec.structs import replace

from services.replay.advice import Adviser
from services.replay.recording import Recording
from telemetry.estimates import Demand, Level, demands, levels, pump_ratios
from telemetry.triggers import Trigger
from telemetry.twin import Twin, fold

# Levels and demands are noted about so many times at most, which keeps a report small.
MOST_SAMPLES = 9000


@dataclass
class Findings:
    # By column: how many of its readings were "good", "uncertain", or bad by each kind of fault.
    verdicts: dict[str, Counter[str]]
    triggers: list[Trigger] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    levels: list[dict[str, Level]] = field(default_factory=list)
    demands: list[dict[str, Demand]] = field(default_factory=list)
    pump_ratios: dict[str, float] = field(default_factory=dict)


def replay(recording: Recording, adviser: Adviser | None = None) -> Findings:
    site, twin = recording.site, None
    found = Findings({heading: Counter() for heading in recording.columns})
    names = {heading: tag.measures for heading, tag in site.tags.items()}
    apart = (recording.times[-1] - recording.times[0]) / MOST_SAMPLES
    for frame in recording.frames():
        twin, triggers = fold(site, twin, frame)
        found.triggers += triggers
        for heading in frame.readings:
            value = twin.values[names[heading]]
            found.verdicts[heading][value.fault if value.quality == "bad" else value.quality] += 1
        if triggers or not found.times or twin.time - found.times[-1] >= apart:
            _sample(found, recording, twin)
        if adviser:
            adviser.see(twin, triggers)
    # The books of a moment are closed by the next one.
    twin, triggers = fold(site, twin, replace(frame, time=frame.time + timedelta(seconds=1)))
    found.triggers += [replace(t, time=frame.time) for t in triggers if t.kind.startswith("demand")]
    found.pump_ratios = pump_ratios(site, twin)
    return found


def _sample(found: Findings, recording: Recording, twin: Twin) -> None:
    found.times.append(twin.time)
    found.levels.append(levels(recording.site, twin, twin.time))
    found.demands.append(demands(recording.site, twin, twin.time))
