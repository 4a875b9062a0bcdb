"""The search for an .inp site's schedule, on one core or several."""

import time

from dispatch.draft import Draft
from dispatch.hydraulics.baseline import run_baseline
from dispatch.inputs.units import DAY
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.searcher import Searcher
from dispatch.search.workers import Mailbox, helper_processes

# From this many assets times days, one descent takes all the time: a helper would add only memory.
ALONE_FROM = 200
NOTHING_TO_SCHEDULE = "The network has no pump and no switched link: there is nothing to schedule."
UNSERVED = "Pressure is not checked at {}: the file's own controls leave none there."
SHUT_OFF = "Levels are not checked in {}: every link there stays closed."


def search_network(
    problem: Problem, deadline: float, start: Schedule | None, workers: int
) -> Draft:
    """`deadline` is on the monotonic clock, and `start` is what is left of the running plan."""
    size = len(problem.site.switched) * problem.seconds / DAY
    # A re-plan is over before another process could start.
    helpers = workers - 1 if 0 < size < ALONE_FROM and not start else 0
    with helper_processes(
        helpers, _search_as_helper, problem, time.time() + deadline - time.monotonic()
    ) as mailbox:
        problem, own = run_baseline(problem)
        notes = _excused(problem)
        if not problem.site.switched:
            return Draft(problem, own, own, notes=[NOTHING_TO_SCHEDULE, *notes])
        best = Searcher(problem, own, deadline, mailbox, seed=0).search(start)
        return Draft(problem, best, own, notes=notes)


def _search_as_helper(mailbox: Mailbox, seed: int, problem: Problem, until: float) -> None:
    deadline = time.monotonic() + until - time.time()
    Searcher(*run_baseline(problem), deadline, mailbox, seed).search(None)


def _excused(problem: Problem) -> list[str]:
    reasons = {UNSERVED: problem.unserved, SHUT_OFF: problem.shut_off}
    return [reason.format(_listed(names)) for reason, names in reasons.items() if names]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
