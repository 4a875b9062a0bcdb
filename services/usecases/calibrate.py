"""Calibrates a site's model on a historian's export, and tests the result on its last days."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from dispatch.errors import InputError
from dispatch.language import english
from dispatch.site.schema import Site
from dispatch.units import DAY, HOUR
from services.reports.calibration import CalibrationReport, some_of
from services.simulator.replay import Recording
from telemetry.calibration.fit import affordable_rows, fit
from telemetry.calibration.holdout import hold_out
from telemetry.calibration.hydraulics import LONGEST_GAP_S, hydraulics_of
from telemetry.calibration.identifiability import findings
from telemetry.calibration.parameters import calibration_of
from telemetry.calibration.recorded import covered_s, has_level, recorded_samples, split, thinned
from telemetry.calibration.samples import Samples

# Pumps wear and demand follows the seasons, so older readings describe another system.
MAX_DAYS = 28
# One day is fitted and one is held out. Each may lack its last rows.
MIN_DAYS, MIN_ROWS, SLACK_S = 2, 20, 3 * HOUR
# Of the time that is left after reading. The rest is for the test and the report.
FIT_SHARE = 0.7

_TAG_ADVICE = "name a column with --tag COLUMN=ASSET.QUANTITY"


def calibrate_site(
    recording: Recording, history: Path, deadline: float, say: Callable[[str], None]
) -> CalibrationReport:
    """`deadline` is the monotonic time by which to end, and `say` is told of the progress."""
    site, recent = recording.site, _last_weeks(recording, history)
    say(f"Checking {len(recent.times):,} rows of {len(recent.columns)} columns")
    samples, rejected = recorded_samples(site, recent.frames())
    _check_enough(site, samples, history)
    offered, held_out = split(site, samples)
    _check_usable(site, offered, history)
    seconds = FIT_SHARE * (deadline - time.monotonic())
    fitted = thinned(offered, max(affordable_rows(site, offered, seconds), MIN_ROWS))
    say(f"Fitting {len(fitted.times):,} samples from {_days(fitted)}")
    estimate = fit(
        site,
        fitted,
        only_identified=True,
        progress=lambda step, misfit: say(f"Step {step}: the misfit is {misfit:.2f}"),
        deadline=time.monotonic() + seconds,
    )
    calibration = calibration_of(site, estimate.parameters, estimate.mean)
    say(f"Testing on the last {_days(held_out)}")
    holdout = hold_out(site, calibration, held_out, deadline)
    if "level" not in holdout.errors:
        cause = f"no level can be simulated in the last {_days(held_out)}, which test the fit"
        raise InputError(f"{cause}: {_what_is_missing(site, held_out)}", history)
    notes = list(_reading_notes(site, samples, rejected))
    if len(recent.times) < len(recording.times):
        notes.append(
            english(
                "Only the last {count} days are used. --until chooses earlier ones.", count=MAX_DAYS
            )
        )
    if len(fitted.times) < len(offered.times):
        kept = f"{len(fitted.times):,} of {len(offered.times):,} samples"
        notes.append(f"To keep within --time-limit and the memory, only {kept} were fitted.")
    found = findings(site, estimate, offered)
    return CalibrationReport(recent, fitted, calibration, found, holdout, notes)


def _last_weeks(recording: Recording, history: Path) -> Recording:
    tags, columns = recording.site.tags, recording.columns
    levels = [values for name, values in columns.items() if tags[name].quantity == "level"]
    if np.isnan(levels).all():
        raise InputError(f"has no tank's level, which a calibration needs; {_TAG_ADVICE}", history)
    last = recording.times[~np.isnan(levels).all(axis=0)][-1]
    first = int(np.searchsorted(recording.times, last - MAX_DAYS * DAY))
    kept = {name: values[first:].copy() for name, values in columns.items()}
    for name in (name for name in columns if tags[name].quantity == "status"):
        so_far = columns[name][: first + 1]  # a status may be logged only when it changes
        kept[name][0] = [np.nan, *so_far[~np.isnan(so_far)][-1:]][-1]
    return replace(recording, times=recording.times[first:], columns=kept)


def _check_enough(site: Site, samples: Samples, history: Path) -> None:
    if not has_level(site, samples).any():
        cause = "has no level that can be true; `clearwell replay` shows why. Is the unit right?"
        raise InputError(cause, history)
    if (covered := covered_s(site, samples)[-1]) < MIN_DAYS * DAY - SLACK_S:
        has = f"has {covered / HOUR:.0f} hours of usable levels"
        needs = f"{MIN_DAYS} days, with a reading at least every {LONGEST_GAP_S // HOUR} hours"
        raise InputError(f"{has}, and a calibration needs {needs}; two weeks are better", history)


def _check_usable(site: Site, samples: Samples, history: Path) -> None:
    if not hydraulics_of(site, samples).is_known[:, : len(site.tanks)].any():
        cause = "does not tell what flows into any tank"
        raise InputError(f"{cause}: {_what_is_missing(site, samples)}", history)


def _what_is_missing(site: Site, samples: Samples) -> str:
    if unread := _unread(site, samples):
        return f"it lacks {unread}; {_TAG_ADVICE}"
    if site.rations:
        return "under a rota or drought rules, what customers draw is not their demand"
    return (
        "a tank must be clear of its limits, each pump's status must tell its speed, "
        "and in a mass-balance model each valve or gravity main into a tank needs a flow meter"
    )


def _unread(site: Site, samples: Samples) -> str:
    """The levels and the statuses that are missing for most of the time, in words."""
    unread = {
        "level": [n for n in site.tanks if np.isnan(samples.column(f"{n}.level")).mean() > 0.5],
        "status": [n for n in site.switched if np.isnan(samples.running(n)).mean() > 0.5],
    }
    return " and ".join(
        f"the {what} of {some_of(names)}" for what, names in unread.items() if names
    )


def _reading_notes(site: Site, samples: Samples, rejected: dict[str, int]) -> Iterator[str]:
    if unread := _unread(site, samples):
        yield f"The history lacks {unread}. What depends on them is neither fitted nor tested."
    if rejected:
        worst = some_of(sorted(rejected, key=lambda name: -rejected[name]))
        yield english(
            "Rejected readings: {count:,}, of {items}.", count=sum(rejected.values()), items=worst
        )


def _days(samples: Samples) -> str:
    days = round(float(samples.times[-1] - samples.times[0]) / DAY, 1)
    return f"{days:g} days" if days >= 2 else f"{24 * days:.0f} hours"
