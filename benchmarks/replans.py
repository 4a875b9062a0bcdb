"""A re-plan from the running plan, beside a cold search of the same problem.

    python -m benchmarks.replans

The tanks stand where the running plan expects them an hour on, give or take 5 cm.
"""

import os
from datetime import timedelta

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.cases import CASES
from dispatch.planner import plan
from dispatch.state import State

TARGETS_S = {"van Zyl": 1, "Net3": 1, "C-Town": 5}
REPEATS = 3


def main() -> None:
    rng = np.random.default_rng(0)
    print("| network | re-plan, s | target, s | above a cold search | status |")
    print("| --- | --- | --- | --- | --- |")
    for name, target in TARGETS_S.items():
        case = CASES[name]
        site, first, forecast = case.question()
        running = plan(site, first, forecast, time_limit=case.seconds / 2, workers=2)
        hour, worst, slowest, statuses = running.outcome.times_s.index(3600), -1.0, 0.0, set()
        for _ in range(REPEATS):
            levels = {
                tank: min(series[hour] + rng.uniform(-0.05, 0.05), site.tanks[tank].max_level)
                for tank, series in running.outcome.levels_m.items()
            }
            state = State(first.time + timedelta(hours=1), levels)
            warm = plan(site, state, forecast, running=running)
            cold = plan(site, state, forecast, time_limit=case.seconds / 2, workers=2)
            worst, slowest = max(worst, warm.cost / cold.cost - 1), max(slowest, warm.seconds)
            statuses.add(warm.status)
        print(f"| {name} | {slowest:.2f} | {target} | {worst:.2%} | {', '.join(statuses)} |")


if __name__ == "__main__":
    main()
