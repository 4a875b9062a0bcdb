"""The control loop of both hosts: receding-horizon (model predictive) control of each site.

One thread serves all sites with one worker process. `services.dispatcher` makes the decisions; this
module adds the time, the worker and the storage. For each site from the work queue:

1. Store what the time has changed, such as an override that has ended.
2. Ask whether a plan is due. If not, update today's baseline instead.
3. Learn from new samples, and solve, in the worker. A pump trip at any site may preempt both.
4. If a pump changed state during the solve and the plan would undo that, solve once more.
5. Adopt the plan: the host stores the controller state, and then publishes the setpoints.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace as with_changes
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from dispatch.plan import Plan
from dispatch.planner import usual_time_limit
from dispatch.tables.prices import Prices
from services.dispatcher.authority.adoption import adopt_result
from services.dispatcher.authority.approval import JobResult, run_job
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.decision import Job, is_outdated
from services.dispatcher.deviations import Compliance
from services.dispatcher.learning import learn
from services.dispatcher.plan_log import with_plan
from services.dispatcher.planning import mpc
from services.dispatcher.tasks import WorkerError
from services.explain.baseline import new_ledger
from services.explain.reasons.changes import with_plan_changes
from services.runtime.alarm_monitor import AlarmMonitor
from services.runtime.fleet import DispatchBackend, Fleet, SiteMovedError
from services.runtime.heartbeat import HeartbeatThread
from services.runtime.logs import log
from services.runtime.messages import BusError, Snapshot
from services.runtime.metrics import Metrics
from services.runtime.worker import WORKER_START_S, Preempted, Worker
from telemetry.events import has_trip

T = TypeVar("T")

# Every site is checked this often, even without an event. A large fleet is checked less often.
SCAN_EVERY_S, SCAN_S_PER_SITE = 0.5, 0.01
# The pause before a site or the worker is tried again after a fault.
AFTER_FAULT_S = 5.0
# A site's solve is preempted at most this many times in a row, so that it finishes.
MAX_PREEMPTIONS = 3


def site_time_limit(job: Job) -> float:
    return usual_time_limit(job.site)


class Dispatcher(threading.Thread):
    def __init__(
        self,
        backend: DispatchBackend,
        metrics: Metrics,
        prices: Mapping[str, Prices],
        time_limit: Callable[[Job], float] = site_time_limit,
    ) -> None:
        super().__init__(name="dispatcher", daemon=True)
        self._backend, self._metrics, self._prices = backend, metrics, prices
        self._time_limit = time_limit
        searches = {"network" if site.network else "milp" for site in backend.sites.values()}
        self._worker = Worker([f"dispatch.search.{search}" for search in sorted(searches)])
        metrics.processes.follow("solver", self._worker.pid)
        metrics.processes.follow("spare_solver", partial(self._worker.pid, spare=True))
        metrics.watch_latency(lambda: backend.latency.longest(backend.wall()))
        backend.on_setpoints, backend.on_rejection = metrics.issued, metrics.rejected
        self._trips = _TripDetector(backend)
        self._stopping = threading.Event()
        self._preemptions: Counter[str] = Counter()
        self._heartbeat = HeartbeatThread(backend, self._stopping)
        self._alarms = AlarmMonitor(backend, self._stopping, self._heartbeat.lapses)

    def __enter__(self) -> "Dispatcher":
        self.start()
        self._heartbeat.start()
        self._alarms.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._worker.close()
        self.join(2)
        self._heartbeat.join(2)
        self._alarms.join(2)

    def run(self) -> None:
        try:
            self._serve_sites()
        finally:
            self._stopping.set()  # this stops the heartbeat too

    def _serve_sites(self) -> None:
        queue, next_round = self._backend.queue, 0.0
        paused_until: dict[str, float] = {}
        while not self._stopping.is_set():
            self._start_worker()
            if (now := time.monotonic()) >= next_round:
                queue.add(sites := [*self._backend.snapshots, *self._heartbeat.failing])
                next_round = now + max(SCAN_EVERY_S, SCAN_S_PER_SITE * len(sites))
            site = queue.next(SCAN_EVERY_S / 2)
            if not site or now < paused_until.get(site, now):
                continue
            if self._serve(site):
                self._heartbeat.failing.discard(site)
            else:
                self._heartbeat.failing.add(site)
                self._metrics.failed(site)
                paused_until[site] = time.monotonic() + AFTER_FAULT_S

    def _start_worker(self) -> None:
        try:
            with self._heartbeat.waiting(WORKER_START_S):
                self._worker.start()
        except WorkerError as error:
            if not self._stopping.wait(AFTER_FAULT_S):
                log.error("%s", error)
        self._metrics.worker_starts = self._worker.starts

    def _serve(self, site: str) -> bool:
        """Do steps 1 to 5 for a site. Return False on a fault, which must not stop other sites."""
        try:
            generation = self._backend.generation
            self._backend.reconcile(site)
            if job := self._backend.due(site):
                self._solve_and_adopt(mpc.fast_if_tripped(self._learn(job)), generation)
            del self._preemptions[site]
            if not job:
                self._update_ledger(site, generation)
        except Preempted:
            self._preemptions[site] += 1
            self._backend.queue.put_first(self._trips.waiting() or site)
        except SiteMovedError as error:
            log.warning("%s: a plan was dropped: %s", site, error)
        except BusError as error:
            log.error("%s: the plan was not published: %s", site, error)
            return False
        except Exception:
            log.exception("%s: the dispatcher failed", site)
            return False
        return True

    def _learn(self, job: Job) -> Job:
        is_preemptible = self._preemptions[job.site.id] < MAX_PREEMPTIONS
        return learn(
            job, partial(self._run, lambda: is_preemptible and bool(self._trips.waiting()))
        )

    def _solve(self, job: Job) -> JobResult:
        site, limit = job.site.id, mpc.time_limit_for(job, self._time_limit(job))
        is_preemptible = not has_trip(job.events) and self._preemptions[site] < MAX_PREEMPTIONS

        def should_preempt() -> bool:
            is_void = self._backend.controller_states[site].problem_version != job.problem_version
            return is_void or (is_preemptible and self._trips.waiting() is not None)

        return run_job(job, self._prices.get(site), limit, partial(self._run, should_preempt))

    def _run(self, should_preempt: Callable[[], bool], task: Callable[[], T], seconds: float) -> T:
        with self._heartbeat.waiting(WORKER_START_S + seconds):
            return self._worker.run(task, seconds, should_preempt)

    def _update_ledger(self, name: str, generation: int) -> None:
        """Bring today's baseline up to date."""
        backend, run = self._backend, partial(self._run, lambda: self._trips.waiting() is not None)
        if snapshot := backend.snapshots.get(name):
            site, prices = backend.sites[name], self._prices.get(name)
            ledger = new_ledger(site, snapshot.twin, backend.controller_states[name], prices, run)
            if ledger and not self._stopping.is_set():
                backend.update(name, lambda before: replace(before, ledger=ledger), generation)

    def _adopt(self, job: Job, found: JobResult, before: ControllerState) -> ControllerState:
        plan, now = found.plan, self._backend.now(job.site.id)
        if was_cut_short := mpc.needs_reoptimising(job, plan, self._time_limit(job)):
            found = found._replace(plan=replace(plan, notes=[*plan.notes, mpc.FAST_PLAN_NOTE]))
        after = with_plan_changes(job.site, before, adopt_result(before, job, found, now))
        if after.plan is not before.plan:
            after = replace(after, plan_log=with_plan(after.plan_log, after.plan))
        return after.request_plan(mpc.REOPTIMISE) if was_cut_short else after

    def _solve_and_adopt(self, job: Job, generation: int) -> None:
        site, began = job.site.id, time.monotonic()
        if snapshot := self._backend.snapshots.get(site):
            self._backend.latency.found(job, snapshot.received)
        found, later = self._solve(job), self._backend.due(site)
        # Only once: a pump that switches often must not block every plan.
        if later and is_outdated(found.plan, job, later.state):
            later = with_changes(later, calibration=job.calibration, learning=job.learning)
            job = mpc.fast_if_tripped(later)
            found = self._solve(job)
        if self._stopping.is_set():  # a solve that the shutdown ended must not cause a fallback
            return
        controller = self._backend.update(site, partial(self._adopt, job, found), generation)
        # Otherwise a command changed the problem during the solve, and has requested a new plan.
        if controller.problem_version == job.problem_version:
            self._report(job, found.plan, controller, time.monotonic() - began)

    def _report(self, job: Job, plan: Plan, controller: ControllerState, seconds: float) -> None:
        if (arrived := self._backend.latency.answer(job)) is not None:
            self._metrics.answered(self._backend.wall() - arrived)
        self._metrics.planned(plan, seconds)
        level = logging.INFO if plan.status == "verified" else logging.WARNING
        running = controller.plan or plan
        reason = "; ".join([running.cause, *(each.message for each in plan.violations[:1])])
        fields = {"plan": (controller.waiting or running).id, "status": plan.status}
        words = f"plan {controller.plans} is {plan.status} ({reason})"
        log.log(level, "%s: %s", job.site.id, words, extra=fields)


class _TripDetector:
    """Finds a site whose pump trip is not yet answered. It is fast enough to poll during a solve.

    The twin raises an event for a fault tag. A pump that has only stopped is found by comparing its
    status with its order.
    """

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._checked: dict[str, tuple[float, float]] = {}  # each site's last state without a trip

    def waiting(self) -> str | None:
        snapshots = list(self._fleet.snapshots.values())
        tripped = (each.site for each in snapshots if self._has_trip(each))
        return next(filter(self._fleet.due, tripped), None)

    def _has_trip(self, snapshot: Snapshot) -> bool:
        fleet, name = self._fleet, snapshot.site
        controller, state = fleet.controller_states[name], (snapshot.received, snapshot.twin.time)
        if has_trip(controller.events):
            return True
        # Advice is not binding, so a pump that stops against advice has not tripped.
        if controller.mode == "advisory" or self._checked.get(name) == state:
            return False
        compliance = Compliance(fleet.sites[name], controller, snapshot.twin, fleet.now(name))
        if has_trip(compliance.events):
            return True
        self._checked[name] = state
        return False
