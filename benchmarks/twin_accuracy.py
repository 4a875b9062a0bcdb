"""How well the twin carries a level with no sensor, and how often it alarms on sound data.

    python -m benchmarks.twin_accuracy SITE HISTORY

The history is folded untouched, and every trigger counts as a false alarm. From a moment every 29
hours, each level in turn is withheld for 6 hours, and its estimates are held against the readings.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from dispatch.site.load import load_site
from dispatch.site.schema import Site
from dispatch.tables.timeseries import read_series
from services.simulator.replay import Recording, to_recording
from telemetry.estimates import levels
from telemetry.frames import Frame
from telemetry.tags import points
from telemetry.twin import Twin, fold

HIDDEN_S, EVERY_S, WEEK_S = 6 * 3600, 29 * 3600, 7 * 86400
MOST_RATIO, MOST_ALARMS = 0.5, 1.0


class Score(NamedTuple):
    # For each tank, rows of: the estimate's error, that of holding the last value, and sigma.
    errors: dict[str, np.ndarray]
    alarms: Counter[str]
    weeks: float


def score(recording: Recording, every_s: float = EVERY_S) -> Score:
    site, frames, times = recording.site, list(recording.frames()), recording.times
    sensors = {name: tag.asset for name, tag in site.tags.items() if tag.quantity == "level"}
    twin, alarms, errors, due = None, Counter[str](), defaultdict(list), times[0] + every_s
    for place, frame in enumerate(frames):
        twin, triggers = fold(site, twin, frame)
        alarms.update(f"{each.kind} {each.asset}" for each in triggers)
        if times[place] >= due:
            due += every_s
            ahead = frames[place + 1 : np.searchsorted(times, times[place] + HIDDEN_S, "right")]
            for tag, tank in sensors.items():
                errors[tank] += _hidden(site, twin, ahead, tag)
    weeks = (times[-1] - times[0]) / WEEK_S
    return Score({tank: np.array(rows) for tank, rows in errors.items()}, alarms, weeks)


def _hidden(site: Site, twin: Twin, frames: list[Frame], tag: str) -> Iterator[list[float]]:
    point = points(site)[tag]
    held = twin.values[point.name].value
    for frame in frames:
        readings = dict(frame.readings)
        raw = readings.pop(tag, None)
        twin, _ = fold(site, twin, replace(frame, readings=readings))
        if isinstance(raw, float):
            true, level = (
                raw * point.scale + point.offset,
                levels(site, twin, twin.time)[point.asset],
            )
            yield [abs(level.value - true), abs(held - true), level.sigma]


def main(site_file: Path, history: Path) -> int:
    site = load_site(site_file)
    found, worst = score(to_recording(site, read_series(history, timezone=site.zone_info))), 0.0
    print("tank   estimate   holding   ratio   within 2 sigma")
    for tank, rows in (found.errors | {"all": np.vstack(list(found.errors.values()))}).items():
        ours, held, _ = rows.mean(axis=0)
        covered, worst = np.mean(rows[:, 0] <= 2 * rows[:, 2]), max(worst, ours / held)
        print(f"{tank:6} {ours:6.3f} m {held:7.3f} m {ours / held:7.2f} {covered:16.0%}")
    weekly = found.alarms.total() / found.weeks
    print(f"worst ratio {worst:.2f}, target {MOST_RATIO:g}")
    print(f"false alarms a week {weekly:.2f}, target under {MOST_ALARMS:g}: {dict(found.alarms)}")
    return 0 if worst <= MOST_RATIO and weekly < MOST_ALARMS else 1


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2])))
