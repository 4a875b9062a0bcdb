"""Trigger levels beside the best published ones, and for a week on systems that differ."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import CLEARWELL, data, json_of, judge

# The best of López-Ibáñez's runs of 2009. Their exact conditions are not confirmed.
PUBLISHED = 344.43
SECONDS, SEEDS = 60, (0, 2, 3)


def search(network: Path, out: str, *options: object) -> dict:
    found = json_of(
        *CLEARWELL, "triggers", network, *options, "--time-limit", SECONDS, "--out", out, "--json"
    )
    tests, saving = found["tests"], found["saving"]
    print(
        f"{network.stem}: {found['status']} in {found['seconds']:.0f} s; "
        f"{tests['failed']} of {tests['count']} tests failed; "
        f"expected saving {'none' if saving is None else format(saving, '.1%')}"
    )
    return found


def one_day(network: Path, out: str) -> None:
    found = search(network, out, "--reserve", 0)
    judged = json_of(*judge("referee"), Path(out, "triggers.inp"))
    print(
        f"  a day costs {judged['cost']:.2f} for the referee and {found['cost']:.2f} for Clearwell;"
        f" published {PUBLISHED}, local control {found['baseline_cost']:.2f}"
    )


def weeks(network: Path, out: str) -> None:
    prices = "--prices", data() / "prices/three-rate.csv"
    search(network, out, *prices)
    for seed in SEEDS:
        controls = "--controls", Path(out, "triggers.inp")
        week = json_of(*judge("field"), network, *prices, *controls, "--seed", seed)
        print(
            f"  seed {seed}: {'; '.join(week['faults']) or 'holds'}, saves {week['saving']:.1%}, "
            f"{week['ours']['starts']} starts ({week['own']['starts']} under local control)"
        )


if __name__ == "__main__":
    for name, run in {"van_zyl.inp": one_day, "Net3.inp": weeks, "CTOWN.INP": weeks}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            with TemporaryDirectory() as folder:
                run(data() / "networks" / name, folder)
