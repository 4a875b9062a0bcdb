"""How well the twin carries a level with no sensor, and how often it alarms on sound data.

    python -m benchmarks.twin_accuracy [SITE HISTORY]

The history is folded untouched, and every trigger counts as a false alarm. From a moment every 29
hours, each level in turn is withheld for 6 hours, and its estimates are held against the readings.

With no arguments it gives the held-out score. The field judge makes a week of each network on which
the filter was not tuned, with a wrong model and each choice of meters. Levels are then withheld
every 13 hours, and only a level sensor that is disbelieved counts as a false alarm.
"""

import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from benchmarks.common import data, json_of, judge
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
LEAST_COVERED, MOST_COVERED = 0.9, 0.99
# The filter's constants were chosen on van Zyl and C-Town.
HELD_OUT, HELD_OUT_EVERY_S = ("Net1", "Net3", "Richmond_skeleton"), 13 * 3600
SCORED_EVERY_S = 1800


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
    held, scored = twin.values[point.name].value, twin.time
    for frame in frames:
        readings = dict(frame.readings)
        raw = readings.pop(tag, None)
        twin, _ = fold(site, twin, replace(frame, readings=readings))
        if isinstance(raw, float) and twin.time - scored >= SCORED_EVERY_S:
            scored = twin.time
            true, level = (
                raw * point.scale + point.offset,
                levels(site, twin, twin.time)[point.asset],
            )
            yield [abs(level.value - true), abs(held - true), level.sigma]


def scored_file(site_file: Path, history: Path, every_s: float = EVERY_S) -> Score:
    site = load_site(site_file)
    return score(to_recording(site, read_series(history, timezone=site.zone_info)), every_s)


def report(name: str, rows: np.ndarray) -> tuple[float, float]:
    """Print a line. Return the error beside that of holding, and the share within two sigma."""
    ours, held, sigma = rows.mean(axis=0)
    covered = float(np.mean(rows[:, 0] <= 2 * rows[:, 2]))
    print(f"{name:26} {ours:6.3f} m {held:7.3f} m {ours / held:6.2f} {sigma:6.3f} m {covered:8.1%}")
    return ours / held, covered


def one_history(site_file: Path, history: Path) -> bool:
    found = scored_file(site_file, history)
    worst = max(report(tank, rows)[0] for tank, rows in found.errors.items())
    _, covered = report("all", np.vstack(list(found.errors.values())))
    weekly = found.alarms.total() / found.weeks
    print(f"worst ratio {worst:.2f}, target {MOST_RATIO:g}")
    print(f"false alarms a week {weekly:.2f}, target under {MOST_ALARMS:g}: {dict(found.alarms)}")
    return worst <= MOST_RATIO and weekly < MOST_ALARMS and LEAST_COVERED <= covered <= MOST_COVERED


def held_out() -> bool:
    shares, disbelieved, prices = [], 0, data() / "prices/three-rate.csv"
    for name in HELD_OUT:
        network, rows = data() / f"networks/{name}.inp", []
        for seed, meters in enumerate(("levels", "flows", "all"), 1):
            with tempfile.TemporaryDirectory() as folder:
                history = Path(folder, "history.csv")
                options = ["--seed", seed, "--meters", meters, "--history", history]
                json_of(*judge("field"), network, *options, "--prices", prices)
                found = scored_file(network, history, HELD_OUT_EVERY_S)
            rows.append(np.vstack(list(found.errors.values())))
            disbelieved += sum(n for alarm, n in found.alarms.items() if "level_lost" in alarm)
            report(f"{name}, {meters}", rows[-1])
        shares.append(report(name, np.vstack(rows))[1])
    print(f"target {LEAST_COVERED:.0%} to {MOST_COVERED:.0%}; sensors disbelieved: {disbelieved}")
    return not disbelieved and all(LEAST_COVERED <= share <= MOST_COVERED for share in shares)


if __name__ == "__main__":
    if len(sys.argv) not in (1, 3):
        sys.exit(__doc__)
    print(f"{'':26} estimate   holding  ratio    sigma  2 sigma")
    sys.exit(not (one_history(*map(Path, sys.argv[1:])) if sys.argv[1:] else held_out()))
