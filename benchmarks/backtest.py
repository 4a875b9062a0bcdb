"""A week in closed loop on public networks, beside their local control.

    CLEARWELL_DATA=DIR python -m benchmarks.backtest [--seeds N] [--scenarios] [NETWORK...]

With --scenarios, three days with every scenario take the place of the week.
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


def backtest(case: Case, *options: str) -> dict[str, Any]:
    prices = ["--prices", data() / "prices" / case.prices] if case.prices else []
    network = data() / "networks" / case.file
    return json_of(*CLEARWELL, "backtest", network, *prices, *options, "--json")


def week(name: str, seed: int) -> bool:
    case = CASES[name]
    found = backtest(case, "--days", "7", "--seed", str(seed))
    starts, own = (sum(found[key].values()) for key in ("starts", "baseline_starts"))
    print(
        f"{name:8} seed {seed}  saves {found['saving']:.1%} (target {case.least_saving:.0%})  "
        f"{found['violations']} violations  {starts} starts (local control {own})  "
        f"{found['solves']} solves in {found['plans']} plans  {found['seconds']:.0f} s",
        flush=True,
    )
    is_quick = found["seconds"] < case.most_seconds
    return found["saving"] >= case.least_saving and not found["violations"] and is_quick


def scenarios(name: str, seed: int) -> bool:
    found = backtest(CASES[name], "--days", "3", "--seed", str(seed), "--scenario", "all")
    print(f"{name:8} seed {seed}  empty tanks: {', '.join(found['empty_tanks']) or 'none'}")
    for each in found["scenarios"]:
        print(f"  {each['scenario']:14} {each['cause'] or 'NOT NOTICED'}", flush=True)
    return not found["empty_tanks"] and all(each["cause"] for each in found["scenarios"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--scenarios", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.networks) - CASES.keys():
        parser.error(f"no such network: {', '.join(unknown)}")
    trial, names = scenarios if given.scenarios else week, given.networks or CASES
    met = [trial(name, seed) for name in names for seed in range(given.seeds)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
