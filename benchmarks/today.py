"""Today's cost and baseline as the console shows them, beside the truth of a simulated plant.

Usage: python -m benchmarks.today SITE [local]. With `local`, the plant ignores the plans. It fails
if a stated saving is off by three points.
"""

import math
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TypeVar

from dispatch.clock import midnights
from dispatch.site.load import load_site
from dispatch.state import State
from services.dispatcher.controller_state import ControllerState
from services.explain.baseline import new_ledger
from services.explain.savings import cost_today
from services.simulator.backtest import ClosedLoop
from services.simulator.plant import SimulatedPlant
from services.simulator.scoring import join_traces, score_run

T = TypeVar("T")
DAY, SOLVE_S, MOST_POINTS = datetime(2026, 3, 2, 12, tzinfo=UTC), 1.0, 3.0


def here(task: Callable[[], T], _: float) -> T:
    return task()


def main(file: str, is_local: bool) -> int:
    site = load_site(file)
    start = midnights(site, DAY, 0)[0].astimezone(UTC)
    works = SimulatedPlant(site, State.initial(site, start))
    works.set_heartbeat(not is_local)
    loop, ledger, off = ClosedLoop(works, None, SOLVE_S, here), None, 0.0
    print("hour   cost  (truth)   baseline  (truth)   saving % (truth)")
    for tick in range(1, 12 * 24):
        loop.tick()
        assert loop.twin
        memory = ControllerState(ledger=ledger)
        ledger = new_ledger(site, loop.twin, memory, None, here) or ledger
        if (tick + 1) % 72 == 0:
            shown = cost_today(site, loop.twin, ledger, loop.twin.time)
            truth = score_run(
                works.problem(300 * tick, works.first_state), join_traces(loop.traces)
            )
            ours, theirs = truth.dispatched, truth.baseline
            cost = ours.billed.total - ours.billed.demand_charge
            baseline = cost + theirs.cost - ours.cost
            baseline -= theirs.billed.demand_charge - ours.billed.demand_charge
            assert shown.cost is not None and shown.baseline_cost is not None, shown.note
            true = 100 * (baseline - cost) / (theirs.cost - theirs.billed.demand_charge)
            saving = math.nan if shown.saving is None else 100 * shown.saving
            off = off if shown.saving is None else max(off, abs(saving - true))
            print(
                f"{tick / 12:4.1f} {shown.cost:7.1f} ({cost:7.1f}) {shown.baseline_cost:9.1f} "
                f"({baseline:7.1f}) {saving:9.1f} ({true:5.1f})  {shown.note}"
            )
    return 0 if off <= MOST_POINTS else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:] == ["local"]))
