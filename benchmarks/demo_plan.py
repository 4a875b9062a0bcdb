"""How fast, and how near the optimum, the demo site's 24-hour plan is.

    python -m benchmarks.demo_plan [PLANS]

Each plan starts at another time of day, from other levels and with other pumps running. Its time
covers building the model, solving it, replaying the plan and running the baseline.
"""

import sys
import time
from datetime import UTC, datetime, timedelta

import numpy as np

from benchmarks.common import HILLSIDE
from dispatch.planner import plan
from dispatch.site.load import load_site
from dispatch.site.schema import Site
from dispatch.state import Change, State

MONDAY = datetime(2026, 1, 5, tzinfo=UTC)
MOST_GAP, MOST_SECONDS = 0.01, 2.0


def random_state(site: Site, random: np.random.Generator) -> State:
    now = MONDAY + timedelta(seconds=int(random.integers(86400)))
    levels, history = {}, {}
    for name, tank in site.tanks.items():
        reserve = site.reserve_level(name)
        levels[name] = reserve + random.uniform(0.1, 0.9) * (tank.max_level - reserve)
    for name in site.pumps:
        running, since = int(random.integers(2)), timedelta(hours=random.uniform(0.5, 4))
        history[name] = [Change(now - 2 * since, 1 - running), Change(now - since, running)]
    targets = {name: tank.level for name, tank in site.tanks.items()}
    return State(now, levels, history, targets=targets)


def main(count: int) -> int:
    site, random = load_site(HILLSIDE), np.random.default_rng(0)
    plan(site, State.initial(site, MONDAY))  # warm: imports are not timed
    states = [State.initial(site, MONDAY), *(random_state(site, random) for _ in range(count - 1))]
    rows, verified = [], 0
    for state in states:
        began = time.process_time()
        made = plan(site, state)
        rows.append((made.seconds, time.process_time() - began, made.gap or 0.0))
        verified += made.status == "verified"
    median, worst = np.median(rows, axis=0), np.max(rows, axis=0)
    print(f"{verified} of {count} plans verified")
    print(f"seconds      median {median[0]:.2f}, worst {worst[0]:.2f}, target {MOST_SECONDS:g}")
    print(f"CPU seconds  median {median[1]:.2f}, worst {worst[1]:.2f}")
    print(f"proven gap   median {median[2]:.2%}, worst {worst[2]:.2%}, target {MOST_GAP:.0%}")
    return 0 if verified == count and worst[0] <= MOST_SECONDS and worst[2] <= MOST_GAP else 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 24))
