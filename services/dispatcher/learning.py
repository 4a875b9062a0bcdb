"""Learning in service: the model follows the real system, and its predictions are tested.

Before a routine plan, `learn` does whichever of these is due:

1. Every two hours, the new samples update the estimate of the parameters.
2. Every six hours, a trial ends. The model, as it was calibrated when the trial began, predicts
   the levels of those hours from the measured switches. The largest errors are its score.

Plans use the calibrated model. They keep wider margins in tanks whose predictions are poor, and
local control takes over while predictions are too poor to be safe.
"""

import logging
import time
from dataclasses import replace as with_changes
from functools import partial

import numpy as np
from msgspec.structs import replace

from dispatch.calibration import Calibration
from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.simulation import with_baseline
from dispatch.site.calibrated import calibrated
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.units import DAY, HOUR
from services.dispatcher.decision import Job
from services.dispatcher.model_state import TRIAL_S, Learning, fails_trial, model_checksum
from services.dispatcher.orders import moment_of
from services.dispatcher.planning.inputs import expected_demands
from services.dispatcher.tasks import SIMULATION_TIMEOUT_S, Runner, WorkerError
from telemetry.calibration.parameters import PUMP_KINDS, Estimate, calibration_of
from telemetry.calibration.prediction import predicted_levels
from telemetry.calibration.samples import QUIET_STEP_S, Samples
from telemetry.events import Effect, EventKind, has_trip
from telemetry.twin import Twin

log = logging.getLogger("clearwell")

FIT_EVERY_S = 2 * HOUR
# The samples end a little before each plan. Without this allowance, work would wait for the next.
EARLY_S = 900
# Between trials, plans change their model only if a parameter has moved by this share of its
# prior's standard deviation. Each change could make the running plan fail its review.
CLEAR_CHANGE = 0.4
# What has been learnt fades over this time, so that the estimate follows wear and the seasons.
MEMORY_S = 60 * DAY
DEMAND_MEMORY_S = 14 * DAY
# A fit solves the network once for each pump, tank and area, at each sample. Other sites wait for
# it, so a large network is fitted only to the newest samples that it can afford.
FIT_S, LEAST_ROWS = 60.0, 4
FIT_TIMEOUT_S = 5 * SIMULATION_TIMEOUT_S


def learn(job: Job, run: Runner) -> Job:
    """The job with what its twin's new samples teach. A failure leaves the model as it was."""
    if job.twin is None or not job.twin.samples.rows or has_trip(job.events):
        return job
    if job.site.rations and job.site.supply_zones:  # a starved zone would be fitted as a small one
        return job
    site, learning, now = job.site, job.learning, job.twin.samples.rows[-1].time
    if not learning.model or learning.fitted_until > now:  # new, or the clock was set back
        # Samples that may have been fitted already must neither count twice nor test the model.
        since = now if learning.model else job.twin.samples.rows[0].time
        learning = replace(
            learning, model=model_checksum(site), fitted_until=since, trial_since=since
        )
    if any(each.has_begun and each.kind != "pump" for each in job.outages):
        # The model does not know what is isolated, so these samples would mislead it.
        return with_changes(job, learning=replace(learning, fitted_until=now, trial_since=now))
    drifted = [event.asset for event in job.events if event.kind == EventKind.PUMP_DRIFT]
    due_at = min(learning.fitted_until + FIT_EVERY_S, learning.trial_since + TRIAL_S) - EARLY_S
    is_due = now >= due_at and Effect.URGENT not in job.effect
    if not (is_due or drifted):
        return with_changes(job, learning=learning)
    task = partial(_updated, site, job.twin, job.calibration, learning, drifted)
    try:
        calibration, learning = run(task, FIT_TIMEOUT_S)
    except (InputError, WorkerError, np.linalg.LinAlgError) as error:
        log.warning("%s: the model could not be calibrated: %s", site.id, error)
        # The model on trial may be the cause, so the next trial must not have it again.
        calibration = job.calibration
        learning = replace(learning, fitted_until=now, trial_since=now, on_trial=calibration)
    if learning.tested_at > job.learning.tested_at:
        errors = ", ".join(f"{name} {metres:.2f} m" for name, metres in learning.errors.items())
        log.info("%s: predictions are %s; errors: %s", site.id, learning.verdict(site), errors)
    return with_changes(job, calibration=calibration, learning=learning)


def _updated(
    site: Site, twin: Twin, calibration: Calibration, learning: Learning, drifted: list[str]
) -> tuple[Calibration, Learning]:
    # SciPy takes time and memory, which only the worker should spend.
    from telemetry.calibration.fit import affordable_rows, fit

    samples = Samples.of(twin.samples)
    now, prior = float(samples.times[-1]), learning.estimate
    # The twin needs about an hour to see a drift, so that hour is the best evidence of it.
    since = min(learning.fitted_until, now - HOUR) if drifted else learning.fitted_until
    prior = prior and _aged(prior, now - learning.fitted_until, drifted)
    new = samples.between(since)
    if len(new.times) > LEAST_ROWS:
        rows = max(affordable_rows(site, new, FIT_S), LEAST_ROWS)
        new = new.between(new.times[-rows:][0])
    estimate = fit(site, new, prior, deadline=time.monotonic() + FIT_S)
    learning = replace(learning.with_estimate(estimate), fitted_until=now)
    ends_trial = now - learning.trial_since >= TRIAL_S - EARLY_S
    if ends_trial or np.abs(estimate.mean - (learning.in_use or 0.0)).max() > CLEAR_CHANGE:
        calibration = calibration_of(site, estimate.parameters, estimate.mean)
        learning = replace(learning, in_use=learning.mean)
        _prepare(calibrated(site, calibration), now)
    if ends_trial:
        model = calibrated(site, learning.on_trial)
        errors = _trial_errors(site, model, twin, samples.between(learning.trial_since))
        learning = replace(
            learning.scored(site, errors, now), trial_since=now, on_trial=calibration
        )
    return calibration, learning


def _prepare(model: Site, now: float) -> None:
    """Derive a new model's operating envelope, which would otherwise take the next plan's time."""
    if model.network:
        state = replace(State.initial(model, moment_of(now)), live=True)
        with_baseline(Problem(model, state, Forecast(), HOUR))


def _aged(estimate: Estimate, seconds: float, drifted: list[str]) -> Estimate:
    """A pump that has suddenly changed is learnt afresh."""
    lost = []
    for kind, asset, _ in estimate.parameters:
        memory = DEMAND_MEMORY_S if kind == "demand" else MEMORY_S
        is_new = asset in drifted and kind in PUMP_KINDS
        lost.append(1.0 if is_new else -np.expm1(-seconds / memory))
    return estimate.forgotten(np.array(lost))


def _trial_errors(site: Site, model: Site, twin: Twin, samples: Samples) -> dict[str, float]:
    """Each tank's largest error in metres, with the demands that were forecast at the start.

    Any model is right at first. So a tank whose readings end early can fail, but cannot pass.
    """
    samples = samples.between(0, samples.times[0] + TRIAL_S + QUIET_STEP_S)
    if samples.times[-1] - samples.times[0] < TRIAL_S / 2:
        return {}
    forecast = Forecast(demands=expected_demands(site, model, twin, moment_of(samples.times[0])))
    errors = {}
    for name, level in predicted_levels(model, samples, forecast).items():
        misses = np.abs(level - samples.column(f"{name}.level"))
        is_late = samples.times >= samples.times[0] + TRIAL_S / 2
        error = round(float(np.nanmax(misses)), 3)
        if np.isfinite(misses[is_late]).any() or fails_trial(site, name, error):
            errors[name] = error
    return errors
