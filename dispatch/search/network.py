"""The search for an .inp site's schedule, on one core or several."""

import time
from dataclasses import replace

from dispatch.draft import Draft
from dispatch.hydraulics.baseline import settle
from dispatch.problem import Problem
from dispatch.schedule import Schedule
from dispatch.search.searcher import Searcher
from dispatch.search.team import Mailbox, team

NOTHING_TO_SCHEDULE = "The network has no pump and no switched link: there is nothing to schedule."


def search_network(
    problem: Problem, deadline: float, start: Schedule | None, workers: int
) -> Draft:
    """`deadline` is on the monotonic clock, and `start` is what is left of the running plan."""
    if not problem.site.switched:
        problem, own = settle(problem)
        return Draft(problem, own, own, notes=[NOTHING_TO_SCHEDULE])
    # A re-plan is over before another process could start.
    helpers = 0 if start else workers - 1
    with team(helpers, _help, problem, time.time() + deadline - time.monotonic()) as mailbox:
        searcher = Searcher(*settle(problem), deadline, mailbox, seed=0)
        return replace(searcher.search(start), notes=searcher.notes())


def _help(mailbox: Mailbox, seed: int, problem: Problem, until: float) -> None:
    deadline = time.monotonic() + until - time.time()
    Searcher(*settle(problem), deadline, mailbox, seed).search(None)
