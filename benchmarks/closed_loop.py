"""A week of the real service in closed loop, against systems that differ from their models.

    python -m benchmarks.closed_loop [--networks NAME ...] [--seeds 0 1] [--meters all] [--true]

The judge `field.py` makes each true system from a seed. `--true` also runs the service with that
system as its model. The whole table takes hours, so choose a part of it.
"""

import argparse
import itertools
import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.cases import CASES
from benchmarks.common import json_of, judge

NETWORKS = ["van Zyl", "Net3", "C-Town", "Richmond skeleton"]
METERS = ["levels", "flows", "all"]


def week(name: str, seed: int, *options: object) -> dict:
    case = CASES[name]
    prices = ["--prices", case.prices] if case.three_rate else []
    return json_of(*judge("field"), case.network, *prices, "--seed", seed, *options)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2, 3])
    parser.add_argument("--meters", nargs="+", choices=METERS, default=METERS)
    parser.add_argument("--time-limit", default="2")
    parser.add_argument("--true", action="store_true")
    args = parser.parse_args()
    command = shutil.which("clearwell", path=Path(sys.executable).parent)
    service, has_failed = ["--clearwell", command, "--time-limit", args.time_limit], False
    print("| network | seed | meters | saving | true model | starts (local control) | faults |")
    print("| --- " * 7 + "|")
    for name, seed, meters in itertools.product(args.networks, args.seeds, args.meters):
        found, best = week(name, seed, "--meters", meters, *service), ""
        if args.true:
            with tempfile.TemporaryDirectory() as folder:
                week(name, seed, "--true", model := Path(folder, "true.inp"))
                true = week(name, seed, "--meters", meters, "--model", model, *service)
            best = f"{100 * true['saving']:.1f} %"
        starts = f"{found['ours']['starts']} ({found['own']['starts']})"
        cells = [name, seed, meters, f"{100 * found['saving']:.1f} %", best, starts]
        print("|", *(f"{cell} |" for cell in [*cells, "; ".join(found["faults"])]), flush=True)
        has_failed = has_failed or not found["holds"] or found["saving"] <= 0
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
