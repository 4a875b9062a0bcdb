"""Trigger levels on three rates, for three weeks on systems that differ from the model."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.cases import CASES
from benchmarks.common import CLEARWELL, json_of, judge

NETWORKS, SECONDS, SEEDS = ["Net3", "C-Town"], 60, (0, 2, 3)


def weeks(name: str, seconds: float, out: str) -> None:
    question = CASES[name].network, "--prices", CASES[name].prices
    found = json_of(
        *CLEARWELL, "triggers", *question, "--time-limit", seconds, "--out", out, "--json"
    )
    tests, saving = found["tests"], found["saving"]
    print(
        f"{name}, trigger levels: {found['status']} in {found['seconds']:.0f} s; "
        f"{tests['failed']} of {tests['count']} tests failed; "
        f"expected saving {'none' if saving is None else format(saving, '.1%')}"
    )
    for seed in SEEDS:
        controls = "--controls", Path(out, "triggers.inp")
        week = json_of(*judge("field"), *question, *controls, "--seed", seed)
        print(
            f"  seed {seed}: {'; '.join(week['faults']) or 'holds'}, saves {week['saving']:.1%}, "
            f"{week['ours']['starts']} starts ({week['own']['starts']} under local control)"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=", ".join(NETWORKS))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the time limit")
    arguments = parser.parse_args()
    if unknown := set(arguments.networks) - set(CASES):
        parser.error(f"no such network: {', '.join(unknown)}")
    for name in arguments.networks or NETWORKS:
        with TemporaryDirectory() as folder:
            weeks(name, SECONDS * arguments.scale, folder)


if __name__ == "__main__":
    main()
