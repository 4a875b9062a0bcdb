"""The dispatcher of either host: a thread that serves each site in turn with one worker."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from msgspec.structs import replace

from dispatch.plan import Plan
from dispatch.planner import usual_time_limit
from dispatch.tables.prices import Prices
from services.dispatcher.authority.adoption import adopt_result
from services.dispatcher.authority.approval import JobResult, run_job
from services.dispatcher.controller_state import ControllerState, request_plan
from services.dispatcher.decision import Job, is_outdated
from services.dispatcher.deviations import Compliance
from services.dispatcher.planning.mpc import (
    FAST_PLAN_NOTE,
    REOPTIMISE,
    fast_if_tripped,
    needs_reoptimising,
    time_limit_for,
)
from services.dispatcher.tasks import WorkerError
from services.insight.today.baseline import new_ledger
from services.insight.why.changes import with_changes
from services.runtime.fleet import DispatchBackend, Fleet, SiteMovedError
from services.runtime.heartbeat import HeartbeatThread
from services.runtime.messages import BusError, Snapshot
from services.runtime.metrics import Metrics
from services.runtime.worker import WORKER_START_S, Preempted, Worker
from telemetry.events import has_trip

log = logging.getLogger("clearwell")
T = TypeVar("T")

# Every site is looked at this often, news or none, or more rarely where there are many.
SCAN_EVERY_S, SCAN_S_PER_SITE = 0.5, 0.01
AFTER_FAULT_S = 5.0
# How often in a row a site's solve gives way to a pump trip, so that it ends some time.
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
        searches = {"local_search" if site.network else "milp" for site in backend.sites.values()}
        self._worker = Worker([f"dispatch.search.{search}" for search in sorted(searches)])
        metrics.processes.follow("solver", self._worker.pid)
        metrics.processes.follow("spare_solver", partial(self._worker.pid, spare=True))
        metrics.watch_waits(lambda: backend.latency.longest(backend.wall()))
        backend.on_setpoints, backend.on_rejection = metrics.issued, metrics.rejected
        self._trips = _TripDetector(backend)
        self._stopping = threading.Event()
        self._preemptions: Counter[str] = Counter()
        self._heartbeat = HeartbeatThread(backend, self._stopping)

    def __enter__(self) -> "Dispatcher":
        self.start()
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._worker.close()
        self.join(2)
        self._heartbeat.join(2)

    def run(self) -> None:
        try:
            self._serve_in_turn()
        finally:
            self._stopping.set()  # and so does the heartbeat

    def _serve_in_turn(self) -> None:
        queue, next_round = self._backend.queue, 0.0
        resting: dict[str, float] = {}
        while not self._stopping.is_set():
            self._warm_up()
            if (now := time.monotonic()) >= next_round:
                queue.add(sites := [*self._backend.snapshots, *self._heartbeat.failing])
                next_round = now + max(SCAN_EVERY_S, SCAN_S_PER_SITE * len(sites))
            site = queue.next(SCAN_EVERY_S / 2)
            if not site or now < resting.get(site, now):
                continue
            if self._serve(site):
                self._heartbeat.failing.discard(site)
            else:
                self._heartbeat.failing.add(site)
                self._metrics.failed(site)
                resting[site] = time.monotonic() + AFTER_FAULT_S

    def _warm_up(self) -> None:
        try:
            with self._heartbeat.waiting(WORKER_START_S):
                self._worker.start()
        except WorkerError as error:
            if not self._stopping.wait(AFTER_FAULT_S):
                log.error("%s", error)
        self._metrics.worker_starts(self._worker.starts)

    def _serve(self, site: str) -> bool:
        """Give a site the plan it is waiting for. One site's fault must not stop the others."""
        try:
            generation = self._backend.generation
            self._backend.reconcile(site)
            if job := self._backend.due(site):
                self._answer(fast_if_tripped(job), generation)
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

    def _solve(self, job: Job) -> JobResult:
        site, limit = job.site.id, time_limit_for(job, self._time_limit(job))
        is_preemptible = not has_trip(job.events) and self._preemptions[site] < MAX_PREEMPTIONS

        def should_preempt() -> bool:
            is_void = self._backend.controller_states[site].problem_version != job.problem_version
            return is_void or (is_preemptible and self._trips.waiting() is not None)

        return run_job(job, self._prices.get(site), limit, partial(self._run, should_preempt))

    def _run(self, should_preempt: Callable[[], bool], task: Callable[[], T], seconds: float) -> T:
        with self._heartbeat.waiting(WORKER_START_S + seconds):
            return self._worker.run(task, seconds, should_preempt)

    def _update_ledger(self, name: str, generation: int) -> None:
        """With no plan to make, bring today's baseline up to date."""
        backend, run = self._backend, partial(self._run, lambda: self._trips.waiting() is not None)
        if snapshot := backend.snapshots.get(name):
            site, prices = backend.sites[name], self._prices.get(name)
            ledger = new_ledger(site, snapshot.twin, backend.controller_states[name], prices, run)
            if ledger and not self._stopping.is_set():
                backend.update(name, lambda memory: replace(memory, ledger=ledger), generation)

    def _adopt(self, job: Job, found: JobResult, before: ControllerState) -> ControllerState:
        plan, now = found.plan, self._backend.now(job.site.id)
        if is_hasty := needs_reoptimising(job, plan, self._time_limit(job)):
            found = found._replace(plan=replace(plan, notes=[*plan.notes, FAST_PLAN_NOTE]))
        after = with_changes(job.site, before, adopt_result(before, job, found, now))
        return request_plan(after, REOPTIMISE) if is_hasty else after

    def _answer(self, job: Job, generation: int) -> None:
        site, began = job.site.id, time.monotonic()
        if snapshot := self._backend.snapshots.get(site):
            self._backend.latency.found(job, snapshot.received)
        found, later = self._solve(job), self._backend.due(site)
        # Once only, or a restless pump could keep every plan from being published.
        if later and is_outdated(found.plan, job, later.state):
            job = fast_if_tripped(later)
            found = self._solve(job)
        if self._stopping.is_set():  # a solve that we cut short ourselves is no cause to fall back
            return
        memory = self._backend.update(site, partial(self._adopt, job, found), generation)
        if (
            memory.problem_version == job.problem_version
        ):  # if not, a command has overtaken it, and asks for another
            self._report(job, found.plan, memory, time.monotonic() - began)

    def _report(self, job: Job, plan: Plan, memory: ControllerState, seconds: float) -> None:
        site = job.site.id
        if (arrived := self._backend.latency.answer(job)) is not None:
            self._metrics.answered(self._backend.wall() - arrived)
        self._metrics.planned(plan, seconds)
        level = logging.INFO if plan.status == "verified" else logging.WARNING
        said = "; ".join(
            [(memory.plan or plan).cause, *(each.message for each in plan.violations[:1])]
        )
        fields = {"plan": (memory.waiting or memory.plan or plan).id, "status": plan.status}
        log.log(
            level, "%s: plan %d is %s (%s)", site, memory.plans, plan.status, said, extra=fields
        )


class _TripDetector:
    """The twin tells of a fault tag. That a pump has merely stopped shows only beside its order."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._sound: dict[str, tuple[float, float]] = {}  # each site's last state that showed none

    def waiting(self) -> str | None:
        snapshots = list(self._fleet.snapshots.values())
        tripped = (each.site for each in snapshots if self._has_trip(each))
        return next(filter(self._fleet.due, tripped), None)

    def _has_trip(self, snapshot: Snapshot) -> bool:
        fleet, name = self._fleet, snapshot.site
        memory, state = fleet.controller_states[name], (snapshot.received, snapshot.twin.time)
        if has_trip(memory.events):
            return True
        # Nobody need take advice, so a pump that stops against it is no emergency.
        if memory.mode == "advisory" or self._sound.get(name) == state:
            return False
        if has_trip(Compliance(fleet.sites[name], memory, snapshot.twin, fleet.now(name)).events):
            return True
        self._sound[name] = state
        return False
