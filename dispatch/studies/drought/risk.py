"""The risk of rationing: each policy is run on many inflow records, from the same storage.

The criteria are those of Hashimoto, Stedinger and Loucks (1982). A month fails if it is rationed.
"""

import math
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.site.scarcity import month_name
from dispatch.site.schema import Site
from dispatch.studies.drought.monthly import MIN_CUT, Trajectory, rules
from dispatch.studies.drought.policies import DroughtStudy, Policy, PolicyRunner, Record
from dispatch.studies.drought.synthetic import synthetic_records

Origin = Literal["historical", "synthetic"]


class Member(NamedTuple):
    """One record of an ensemble. Its inflows are dated as if they came in the study's months."""

    origin: Origin
    name: str  # the month in which it really began, or its number
    inflows: Record


class Criteria(NamedTuple):
    """Resilience and vulnerability are None if there is no failure to measure them on."""

    reliability: float  # the share of months that do not fail
    resilience: float | None  # the chance that a month after a failure does not fail
    vulnerability: float | None  # the mean, over runs of failures, of each run's deepest cut


@dataclass(frozen=True)
class Risk:
    site: Site
    study: DroughtStudy
    members: list[Member]
    courses: dict[Policy, list[Trajectory]]  # one for each member
    left_out: int  # the members for which there was no time

    def of(self, policy: Policy, origin: Origin | None = None) -> list[Trajectory]:
        pairs = zip(self.members, self.courses[policy], strict=True)
        return [course for member, course in pairs if origin in (None, member.origin)]


def ensemble(site: Site, study: DroughtStudy, synthetic: int, seed: int) -> list[Member]:
    """Each year of the record that has the study's months, and then the synthetic records."""
    record, first, members = study.record, study.first, []
    begins = max(each.first for each in record.values())
    ends = min(each.first + len(each.flows) for each in record.values())
    for start in range(begins + (first - begins) % 12, ends - study.months + 1, 12):
        months = start + np.arange(float(study.months))
        if not any(np.isnan(each.at(months)).any() for each in record.values()):
            moved = {n: replace(x, first=x.first + first - start) for n, x in record.items()}
            members.append(Member("historical", month_name(start), moved))
    if synthetic:
        months_known = study.months + rules(site).outlook.known - 1
        made = synthetic_records(record, first, months_known, synthetic, seed)
        members += [Member("synthetic", str(n), each) for n, each in enumerate(made, 1)]
    if not members:
        cause = f"has no {study.months} months in a row that begin in the study's first month"
        raise InputError(cause, next(iter(record.values())).source)
    return members


def assess_risk(
    site: Site,
    study: DroughtStudy,
    members: list[Member],
    policies: Sequence[Policy],
    workers: int = 1,
    on_member: Callable[[], object] = lambda: None,
    deadline: float = math.inf,
) -> Risk:
    """Run each policy on each member, in so many processes.

    Only the first member begins after the `deadline`, on the monotonic clock. The order is random,
    so those that have run by then are a fair sample.
    """
    order = np.random.default_rng(0).permutation(len(members)).tolist()
    tasks = [(members[k].inflows, deadline if n else math.inf) for n, k in enumerate(order)]
    found = {}
    for k, courses in zip(order, _run_all((site, study, policies), tasks, workers), strict=True):
        found[k] = courses
        on_member()
    done = [k for k in sorted(found) if found[k]]
    by_policy = {policy: [found[k][n] for k in done] for n, policy in enumerate(policies)}
    return Risk(site, study, [members[k] for k in done], by_policy, len(members) - len(done))


# The criteria


def cuts_of(course: Trajectory, zones: Sequence[str]) -> Array:
    """The share of the zones' demand that each month lacks. It is 0 if none of them is rationed."""
    wanted, served = (np.sum([x[z] for z in zones], axis=0) for x in (course.wanted, course.served))
    is_rationed = np.any([course.cuts(zone) > MIN_CUT for zone in zones], axis=0)
    return np.where(is_rationed, (wanted - served) / np.where(wanted > 0, wanted, 1.0), 0.0)


def criteria(cuts: Array) -> Criteria:
    """`cuts` has a row for each record. A run of failures ends with its record."""
    fails = cuts > 0
    followed, recovers = fails[:, :-1], fails[:, :-1] & ~fails[:, 1:]
    depths = [max(run) for row in cuts.tolist() for is_cut, run in groupby(row, bool) if is_cut]
    return Criteria(
        reliability=float(1 - fails.mean()),
        resilience=float(recovers.sum() / followed.sum()) if followed.any() else None,
        vulnerability=float(np.mean(depths)) if depths else None,
    )


# The processes

_Setup = tuple[Site, DroughtStudy, Sequence[Policy]]
_Task = tuple[Record, float]  # the inflows, and the time after which they are left out


class _Runners:
    """The models of one process."""

    def __init__(self, site: Site, study: DroughtStudy, policies: Sequence[Policy]) -> None:
        self._runners = [PolicyRunner(site, replace(study, policy=each)) for each in policies]

    def __call__(self, task: _Task) -> list[Trajectory]:
        inflows, deadline = task
        is_late = time.monotonic() > deadline
        return [] if is_late else [each.run(inflows).course for each in self._runners]


_in_this_worker: list[_Runners] = []


def _run_all(setup: _Setup, tasks: list[_Task], workers: int) -> Iterator[list[Trajectory]]:
    if workers == 1:
        yield from map(_Runners(*setup), tasks)
        return
    # Spawned, because a process forked after a HiGHS solve can hang.
    with multiprocessing.get_context("spawn").Pool(workers, _start_worker, (setup,)) as pool:
        yield from pool.imap(_run_in_worker, tasks)
        pool.close()
        pool.join()


def _start_worker(setup: _Setup) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process stops the others
    _in_this_worker.append(_Runners(*setup))


def _run_in_worker(task: _Task) -> list[Trajectory]:
    return _in_this_worker[0](task)
