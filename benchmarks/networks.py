"""Each public network: `clearwell plan` beside local control, trigger levels, a genetic algorithm
and published costs.

A whole run takes about an hour, and `--scale 0.05` tries one in a few minutes. Results are kept in
build/bench, each scale apart. So a run of one side or one network prints the others as they were
last measured. Costs are those of the referee in benchmarks/judges, except the genetic algorithm's.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.cases import CASES, PUBLISHED
from benchmarks.common import CLEARWELL, data, json_of, judge

EVERY = CASES | PUBLISHED
SIDES = "clearwell", "triggers", "genetic"
LEAST_TRIGGERS_S, LEAST_S = 60, 1.0
NOT_RUN = "not run"


@dataclass(frozen=True)
class Bench:
    scale: float  # on every time limit

    @property
    def folder(self) -> Path:
        return Path("build/bench", "" if self.scale == 1 else f"scale-{self.scale:g}")

    def limit(self, name: str, side: str) -> float:
        seconds = max(EVERY[name].seconds, LEAST_TRIGGERS_S if side == "triggers" else 0)
        return max(self.scale * seconds, LEAST_S)

    def run(self, side: str, name: str) -> None:
        """A case that fails is kept as such, so that it does not end an hour's run."""
        try:
            result = self._evolve(name) if side == "genetic" else self._command(side, name)
        except (Exception, SystemExit) as error:
            result = {"error": str(error).strip() or repr(error)}
        self._file(name, side).write_text(json.dumps(result))
        print(f"{name}, {side}: {result.get('error', 'done')}", file=sys.stderr)

    def kept(self, name: str, side: str) -> dict[str, Any]:
        file = self._file(name, side)
        return json.loads(file.read_text()) if file.exists() else {}

    def network_row(self, name: str) -> list[str]:
        ours, triggers, genetic = (self.kept(name, side) for side in SIDES)
        own = _cell(ours if "cost" in ours else triggers, "baseline_cost", none="none")
        rivals = _cell(triggers, "cost"), _cell(genetic, "cost"), _cell(genetic, "longer")
        return [_marked(name), EVERY[name].conditions(), own, *self._ours(name), *rivals]

    def published_row(self, name: str) -> list[str]:
        case = EVERY[name]
        genetic = _cell(self.kept(name, "genetic"), "cost") if "genetic" in case.sides else ""
        published = f"{case.published:,.2f}"
        return [_marked(name), case.conditions(), published, *self._ours(name), genetic]

    def _ours(self, name: str) -> tuple[str, str]:
        side = EVERY[name].sides[0]
        ours = self.kept(name, side)
        took = f"{ours['seconds']:.1f} of " if "seconds" in ours else ""
        return _cell(ours, "cost"), f"{took}{self.limit(name, side):g}"

    def _command(self, side: str, name: str) -> dict[str, Any]:
        case, out = EVERY[name], self.folder / f"{name}.{side}"
        command = "triggers" if side == "triggers" else "plan"
        options = ["--reserve", 0, "--time-limit", self.limit(name, side), "--out", out, "--json"]
        began = time.monotonic()
        result = json_of(*CLEARWELL, command, case.site_file(self.folder), *case.flags(), *options)
        result["seconds"] = time.monotonic() - began
        files = (
            [out / "triggers.inp"] if side == "triggers" else [case.network, out / "schedule.csv"]
        )
        verdict = json_of(*judge("referee"), *files, *case.flags())
        faults = [] if result["status"] == "verified" else [result["status"]]
        faults += [f"refused: {fault}" for fault in verdict["faults"][:1]]
        return result | {"own_cost": result["cost"], "cost": verdict["cost"], "faults": faults}

    def _evolve(self, name: str) -> dict[str, Any]:
        from benchmarks.genetic import evolve

        seconds = self.limit(name, "genetic")
        budgets = {"cost": seconds} | ({"longer": 10 * seconds} if name in CASES else {})
        return dict(zip(budgets, evolve(EVERY[name], list(budgets.values())), strict=True))

    def _file(self, name: str, side: str) -> Path:
        return self.folder / f"{name}.{side}.json"


NOTES = list(dict.fromkeys(case.note for case in EVERY.values() if case.note))


def _marked(name: str) -> str:
    return f"{name} [{NOTES.index(note) + 1}]" if (note := EVERY[name].note) else name


def _cell(result: dict[str, Any], key: str, none: str = "none holds") -> str:
    if key not in result:
        return "failed" if "error" in result else NOT_RUN
    faults = result.get("faults") if key == "cost" else None
    cost = f"{result[key]:,.2f}" if result[key] else none
    return f"{cost} ({'; '.join(faults)})" if faults else cost


def _print_table(columns: list[str], rows: Iterable[list[str]]) -> None:
    for cells in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(cells)} |")
    print()


def show(bench: Bench) -> None:
    ours, rivals = ["Clearwell", "seconds"], ["trigger levels", "GA", "GA, 10× the time"]
    _print_table(
        ["network", "conditions", "local control", *ours, *rivals], map(bench.network_row, CASES)
    )
    _print_table(
        ["case", "conditions", "published", *ours, "GA"], map(bench.published_row, PUBLISHED)
    )
    for number, note in enumerate(NOTES, 1):
        print(f"[{number}] {note}")
    print(
        "Costs are for one day with no reserve. One with no remark is verified, and the referee\n"
        "accepts it. Trigger levels must also hold for weeks with model error, and they get at\n"
        f"least {LEAST_TRIGGERS_S} s. The GA has one core, switches hourly, and is not refereed."
    )
    if bench.scale != 1:
        print(f"Time limits were scaled by {bench.scale:g}, so do not publish these figures.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help="; ".join(EVERY))
    parser.add_argument("--only", choices=[*SIDES, "tables"], help="run one side, or just print")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every time limit")
    arguments = parser.parse_args()
    names, bench = arguments.networks or list(EVERY), Bench(arguments.scale)
    if unknown := set(names) - set(EVERY):
        parser.error(f"no such network: {', '.join(unknown)}")
    if not bench.scale > 0:
        parser.error("--scale must be above 0")
    if arguments.only != "tables":
        data(), judge("referee")  # without either, every case would fail
    bench.folder.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for side in [side for side in SIDES if arguments.only in (None, side)]:
        cases = [name for name in names if side in EVERY[name].sides]
        if side == "genetic":  # it counts processor time, so two can run at once
            with multiprocessing.get_context("spawn").Pool(2) as pool:
                longest_first = sorted(cases, key=lambda name: -EVERY[name].seconds)
                pool.map(partial(bench.run, side), longest_first, 1)
        else:
            for name in cases:
                bench.run(side, name)
    show(bench)
    if any("error" in bench.kept(name, side) for name in names for side in SIDES):
        sys.exit("Some cases failed. Their errors are in the files of " + str(bench.folder))


if __name__ == "__main__":
    main()
