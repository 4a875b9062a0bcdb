"""Each public network: local control, `clearwell plan`, and a genetic algorithm.

    python -m benchmarks.networks [--only clearwell|genetic] [NETWORK ...]

The whole table takes about 35 minutes, nearly all of them the genetic algorithm's. Results are
kept in build/bench, so `--only` redoes one side and prints the other as it was last measured.
The verdict and the cost that are shown are those of the referee in benchmarks/judges.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from pathlib import Path

from benchmarks.cases import CASES
from benchmarks.common import CLEARWELL, json_of, judge

RESULTS = Path("build/bench")
COLUMNS = "network | local control | Clearwell | verdict | seconds | limit | GA | GA, 10× the time"


def run_clearwell(name: str) -> None:
    case, out = CASES[name], RESULTS / name
    command = [*CLEARWELL, "plan", str(case.network), *case.flags()]
    command += ["--reserve", "0", "--time-limit", str(case.seconds), "--out", str(out), "--json"]
    began = time.monotonic()
    result = json_of(*command)
    result["seconds"] = time.monotonic() - began
    verdict = json_of(*judge("referee"), case.network, out / "schedule.csv", *case.flags())
    result["status"] += ", holds" if verdict["holds"] else f", {verdict['faults']}"
    result["cost_error"] = result["cost"] / verdict["cost"] - 1
    result["cost"] = verdict["cost"]
    _keep(name, "clearwell", result)


def run_genetic(name: str) -> None:
    from benchmarks.genetic import evolve

    case = CASES[name]
    _keep(name, "genetic", evolve(case, [case.seconds, 10 * case.seconds]))


def row(name: str) -> str:
    ours, genetic = _kept(name, "clearwell"), _kept(name, "genetic")
    cells = ["not run"] * 4
    if ours:
        own = f"{ours['baseline_cost']:,.2f}" if ours["baseline_cost"] else "none"
        cells = [own, f"{ours['cost']:,.2f}", ours["status"], f"{ours['seconds']:.1f}"]
    rivals = [f"{cost:,.2f}" if cost else "none holds" for cost in genetic or ()]
    return " | ".join([name, *cells, str(CASES[name].seconds), *(rivals or ["not run"] * 2)])


def _keep(name: str, side: str, result: object) -> None:
    (RESULTS / f"{name}.{side}.json").write_text(json.dumps(result))
    print(f"{name}: {side} is done", file=sys.stderr)


def _kept(name: str, side: str) -> dict | list | None:
    file = RESULTS / f"{name}.{side}.json"
    return json.loads(file.read_text()) if file.exists() else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=", ".join(CASES))
    parser.add_argument("--only", choices=["clearwell", "genetic"])
    arguments = parser.parse_args()
    names = arguments.networks or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no such network: {', '.join(unknown)}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if arguments.only != "genetic":
        for name in names:
            run_clearwell(name)
    if arguments.only != "clearwell":
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            pool.map(run_genetic, sorted(names, key=lambda name: -CASES[name].seconds), 1)
    for line in (COLUMNS, " | ".join(["---"] * 8), *map(row, names)):
        print(f"| {line} |")


if __name__ == "__main__":
    main()
