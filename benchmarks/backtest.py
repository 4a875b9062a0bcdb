"""A week in closed loop on public networks, beside their local control.

    CLEARWELL_DATA=DIR python -m benchmarks.backtest [--seeds N] [--scenarios] [NETWORK...]
        [--model-error SIZE] [--meters levels|flows|all]

The plant has a model error of 1 by default, and must then save something. With 0, it must reach
each network's target. With --scenarios, three days with every scenario take the place of the week.
"""

import argparse
import sys
from typing import Any, NamedTuple

from benchmarks.common import CLEARWELL, data, json_of


class Case(NamedTuple):
    file: str
    prices: str | None
    least_saving: float
    most_seconds: float = float("inf")


CASES = {
    "net3": Case("Net3.inp", "three-rate.csv", 0.30, 300),
    "van-zyl": Case("van_zyl.inp", None, 0.15),
    "c-town": Case("CTOWN.INP", "three-rate.csv", 0.08),
}


def backtest(case: Case, seed: int, given: argparse.Namespace, *options: str) -> dict[str, Any]:
    plant = "--seed", str(seed), "--model-error", str(given.model_error), "--meters", given.meters
    prices = ["--prices", data() / "prices" / case.prices] if case.prices else []
    network = data() / "networks" / case.file
    return json_of(*CLEARWELL, "backtest", network, *prices, *plant, *options, "--json")


def week(name: str, seed: int, given: argparse.Namespace) -> bool:
    case = CASES[name]
    found = backtest(case, seed, given, "--days", "7")
    target = 0.0 if given.model_error else case.least_saving
    starts, own = (sum(found[key].values()) for key in ("starts", "baseline_starts"))
    print(
        f"{name:8} seed {seed}  saves {found['saving'] or 0:.1%} (target {target:.0%})  "
        f"{found['violations']} violations ({found['excused_violations']} more excused)  "
        f"{starts} starts (local control {own})  "
        f"{found['solves']} solves in {found['plans']} plans  {found['seconds']:.0f} s",
        flush=True,
    )
    is_quick = found["seconds"] < case.most_seconds
    return (found["saving"] or 0) > target and not found["violations"] and is_quick


def scenarios(name: str, seed: int, given: argparse.Namespace) -> bool:
    found = backtest(CASES[name], seed, given, "--days", "3", "--scenario", "all")
    print(f"{name:8} seed {seed}  empty tanks: {', '.join(found['empty_tanks']) or 'none'}")
    for each in found["scenarios"]:
        print(f"  {each['scenario']:18} {each['cause'] or 'NOT NOTICED'}", flush=True)
    return not found["empty_tanks"] and all(each["cause"] for each in found["scenarios"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--scenarios", action="store_true")
    parser.add_argument("--model-error", type=float, default=1.0)
    parser.add_argument("--meters", choices=("levels", "flows", "all"), default="all")
    given = parser.parse_args()
    if unknown := set(given.networks) - CASES.keys():
        parser.error(f"no such network: {', '.join(unknown)}")
    trial, names = scenarios if given.scenarios else week, given.networks or CASES
    met = [trial(name, seed, given) for name in names for seed in range(given.seeds)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
