"""How near `clearwell calibrate` brings C-Town to the true network.

    python -m benchmarks.calibration [SEED ...]

For each seed, field.py makes a true network and 14 days of its readings. A day is planned on the
calibrated model, and the referee replays that plan on each model and on the true network.

Then the uncalibrated C-Town is fitted to 28 days that others made from CTOWN.INP, and each pump's
head at its usual flow is compared with its head in that file.
"""

import sys
import time
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

from benchmarks.common import CLEARWELL, data, json_of, judge
from dispatch.inp.pump_curves import PumpCurves
from dispatch.inp.toolkit import Project
from dispatch.site.load import load_site


def planned_day(seed: str, folder: Path) -> str:
    network, prices = data() / "networks/CTOWN.INP", ["--prices", data() / "prices/three-rate.csv"]
    history, true, model = (folder / name for name in ("history.csv", "true.inp", "calibrated.inp"))
    days = ["--days", 14, "--meters", "all", "--history", history, "--true", true]
    json_of(*judge("field"), network, *prices, "--seed", seed, *days)
    began = time.monotonic()
    found = json_of(*CLEARWELL, "calibrate", network, history, "--out", folder, "--json")
    seconds = time.monotonic() - began
    limits = [*prices, "--end", "own", "--max-starts", 4]
    search = ["--reserve", 0, "--time-limit", 10, "--out", folder, "--json"]
    json_of(*CLEARWELL, "plan", model, *limits, *search)
    truth, *runs = (
        json_of(*judge("referee"), each, folder / "schedule.csv", *limits)
        for each in (true, network, model)
    )
    ranges = {n: tank.max_level - tank.min_level for n, tank in load_site(network).tanks.items()}
    costs = [run["cost"] / truth["cost"] - 1 for run in runs]
    ends = [
        fmean(abs(run["tanks"][n]["end"] - truth["tanks"][n]["end"]) / ranges[n] for n in ranges)
        for run in runs
    ]
    return (
        f"seed {seed}: cost {costs[0]:+.1%} → {costs[1]:+.1%}, "
        f"end levels {ends[0]:.1%} → {ends[1]:.1%} of their range, "
        f"held-out levels {found['before']:.2f} → {found['after']:.2f} m, in {seconds:.0f} s"
    )


def pump_heads(folder: Path) -> list[str]:
    stated, history = (
        data() / "networks/ctown-uncalibrated.inp",
        data() / "telemetry/ctown-year.csv",
    )
    span = ["--day-first", "--until", "2014-02-03"]
    found = json_of(*CLEARWELL, "calibrate", stated, history, *span, "--out", folder, "--json")
    files = data() / "networks/CTOWN.INP", stated, folder / "calibrated.inp"
    projects, lines = [Project(file) for file in files], []
    for name, pump in found["pumps"].items():
        if flow := pump["usual_flow_ls"]:
            true, before, after = (PumpCurves.of(each, name).head(flow / 1e3) for each in projects)
            errors = f"{before / true - 1:+.1%} → {after / true - 1:+.1%}"
            lines.append(f"{name} at {flow:.1f} L/s: head {errors}")
    return lines


def main() -> None:
    with TemporaryDirectory() as folder:
        for seed in sys.argv[1:] or "0123":
            print(planned_day(seed, Path(folder)), flush=True)
        print(*pump_heads(Path(folder)), sep="\n")


if __name__ == "__main__":
    main()
