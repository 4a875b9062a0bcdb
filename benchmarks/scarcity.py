"""The drought and rota studies: their answers beside the papers', and their times.

    CLEARWELL_DATA=... python -m benchmarks.scarcity [drought|rota]

Times cover building and solving the model, but not Python's start or the reading of files.
"""

import sys
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial
from itertools import product
from typing import NamedTuple

from benchmarks.common import EXAMPLES, data
from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.site.load import load_site
from dispatch.site.scarcity import Rota, month_number
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.studies.drought.monthly import with_demand
from dispatch.studies.drought.policies import DroughtStudy, run
from dispatch.studies.drought.tables import read_record
from dispatch.studies.rota.milp import best_rota
from dispatch.studies.rota.result import in_shifts
from dispatch.tables.options import NO_OPTIONS
from tests.dispatch.studies.town import town

# The paper's deficit in hm³, and one recomputed apart from Clearwell.
CAPACITY = {30: (0, 0), 32: (0, 0), 34: (1, 0.6), 36: (19, 18.9), 38: (64, 64.3), 40: (134, 133.8)}
OPERATION = {"rule": (329, 302.4), "foresight": (137, 143.7), "rolling": (187, 181.2)}


class Case(NamedTuple):
    name: str
    solve: Callable[[], float]
    paper: float | None
    right: float
    within: float
    seconds: float


def droughts() -> Iterator[Case]:
    file = data() / "sao-paulo" / "cantareira-monthly-1930-2012.csv"
    one, two = (load_site(EXAMPLES / "cantareira" / f"{n}.yaml") for n in ("capacity", "operation"))
    record, _ = read_record(one, {"cantareira": file}, NO_OPTIONS)

    def deficit(site: Site, policy: str) -> float:
        study = DroughtStudy(record, month_number("1950-10"), 120, policy)
        return run(site, study).course.deficit(site) / 1e6

    for flow, (paper, right) in CAPACITY.items():
        solve = partial(deficit, with_demand(one, flow), "foresight")
        yield Case(f"{flow} m³/s, hm³", solve, paper, right, max(0.01 * right, 0.2), 3)
    for policy, (paper, right) in OPERATION.items():
        seconds = 20 if policy == "rolling" else 3
        yield Case(
            f"{policy}, hm³", partial(deficit, two, policy), paper, right, right / 100, seconds
        )


def rotas() -> Iterator[Case]:
    def solved(site: Site, rota: Rota):
        state = State.initial(site, datetime(2026, 1, 5, tzinfo=UTC))
        return best_rota(in_shifts(Problem(site, state, Forecast(), 0), rota))

    def litres(site: Site, rota: Rota) -> float:
        return 1e3 * sum(used.sum() for used in solved(site, rota).used.values())

    sites = {n: load_site(EXAMPLES / "catende" / f"case-{n}.yaml") for n in ("01", "22", "23")}
    for days, shifts in product(range(1, 8), range(1, 4)):
        solve = partial(litres, sites["01"], Rota(days=days, shifts=shifts))
        yield Case(f"case 01, {days} × {shifts}, L", solve, 6912e3 * days, 6912e3 * days, 1, 1)
    for name, paper, right in (("22", 12_715_560, 12_715_560), ("23", 13_823_661, 13_824_000)):
        solve = partial(litres, sites[name], sites[name].rota)
        yield Case(f"case {name}, L", solve, paper, right, 1, 1)
    for name, is_equal, right in (("28", False, 48_384_000), ("38", True, 38_532_660)):
        site = load_site(EXAMPLES / "catende" / f"case-{name}.yaml")
        solve = partial(litres, site, site.rota.model_copy(update={"equal_shares": is_equal}))
        yield Case(f"case {name}, L", solve, right, right, 10, 3)
    large = Site.model_validate(town(100))
    yield Case("100 zones, gap in %", lambda: 100 * solved(large, large.rota).gap, None, 0, 1, 30)


def main(wanted: list[str]) -> int:
    missed = 0
    print(f"{'':24}{'paper':>14}{'Clearwell':>16}{'s':>7}{'CPU s':>7}{'target':>7}")
    for case in (case for name in wanted for case in {"drought": droughts, "rota": rotas}[name]()):
        began, cpu = time.monotonic(), time.process_time()
        found = case.solve()
        seconds, cpu = time.monotonic() - began, time.process_time() - cpu
        marks = " wrong" * bool(abs(found - case.right) > case.within)
        marks += " slow" * (seconds > case.seconds)
        paper, missed = "" if case.paper is None else f"{case.paper:,.0f}", missed + bool(marks)
        times = f"{seconds:7.2f}{cpu:7.2f}{case.seconds:7g}"
        print(f"{case.name:24}{paper:>14}{found:16,.2f}{times}{marks}", flush=True)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["drought", "rota"]))
