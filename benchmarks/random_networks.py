"""Small made-up networks from a seed, each planned and then judged by the referee.

    python -m benchmarks.random_networks [FIRST_SEED] [COUNT] [--time-limit S] [--keep DIR]

Two things must never happen: a traceback, and a verified plan that the referee refuses.
"""

import argparse
import json
import random
import shutil
import subprocess
import tempfile
import traceback
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.common import judge
from dispatch.errors import InputError
from services.reports.plan import write_plan
from services.usecases.inputs import LimitOverrides, PriceSource
from services.usecases.plan import read_plan_inputs

DAY = [0.5, 0.5, 0.5, 0.5, 0.6, 0.9, 1.4, 1.6, 1.4, 1.1, 1, 1]
DAY += [1.1, 1, 1, 1, 1.1, 1.4, 1.5, 1.3, 1.1, 0.9, 0.7, 0.6]
PRICES = [0.06] * 7 + [0.15] * 10 + [0.35] * 4 + [0.15] * 3


class Town:
    """One to three pressure zones above each other, each with a tank and a few extras."""

    def __init__(self, seed: int) -> None:
        self.rng, self.rows = random.Random(seed), defaultdict(list)
        rng = self.rng
        self.add("PATTERNS", "day", *DAY)
        self.add("PATTERNS", "shift", *(int(rng.random() < 0.4) for _ in range(24)))
        self.add("RESERVOIRS", "Well", 10, *["tide"] * self.chance(0.1))
        self.add("PATTERNS", "tide", *(round(rng.uniform(0.7, 1.3), 2) for _ in range(6)))
        demands = [rng.uniform(4, 25) for _ in range(rng.choice([1, 1, 2, 2, 3]))]
        inlet, head = "Well", 10.0
        for zone, demand in enumerate(demands):
            inlet, head = self.zone(zone, inlet, head, demand, sum(demands[zone:]))
        self.options()

    def text(self) -> str:
        order = ["JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES"]
        names = dict.fromkeys([*order, *self.rows])
        return (
            "".join(f"[{n}]\n" + "".join(f"{r}\n" for r in self.rows[n]) for n in names) + "[END]"
        )

    def add(self, section: str, *words: object) -> None:
        shown = (f"{word:.5g}" if isinstance(word, float) else str(word) for word in words)
        self.rows[section].append(" ".join(shown))

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def pipe(self, name: str, start: str, end: str, status: str = "Open", mm: int = 0) -> None:
        length, mm = self.rng.choice([5, 200, 800, 2000]), mm or self.rng.choice([200, 250, 350])
        self.add("PIPES", name, start, end, length, mm, self.rng.choice([90, 120, 140]), 0, status)

    def customer(self, name: str, ground: float, demand: float) -> None:
        pattern = self.rng.choice(["day"] * 6 + ["shift", ""])
        self.add("JUNCTIONS", name, ground, demand, pattern)
        if self.chance(0.15):
            self.add("EMITTERS", name, self.rng.uniform(0.02, 0.4))

    def zone(self, z: int, inlet: str, below: float, own: float, flow: float) -> tuple[str, float]:
        rng, tank, main = self.rng, f"T{z}", f"Main{z}"
        floor, height = below + rng.uniform(25, 60), rng.choice([2.5, 4.0, 6.0, 9.3])
        self.tank(tank, floor, height, flow)
        self.customer(main, floor - rng.choice([2, 12, 25, 35, 45]), own)
        self.pipe(f"Out{z}", tank, main)
        outlet = rng.choice([tank, main, f"Riser{z}", f"Riser{z}"])
        if outlet == f"Riser{z}":
            self.add("JUNCTIONS", outlet, below - 8, *[1.0, "day"] * self.chance(0.25))
            self.pipe(f"Up{z}", outlet, rng.choice([tank, main]))
        for k in range(rng.choice([1, 1, 2, 2, 3])):
            duty = flow * rng.uniform(1.1, 3.2), (floor + height - below) * rng.uniform(1, 1.35)
            self.pump(f"P{z}{k}", inlet, outlet, *duty)
            self.control(f"P{z}{k}", tank, height, is_standby=k > 0 and self.chance(0.5))
        extras = self.booster, self.reducer, self.tie, self.gravity_tank, self.bypassed_pump
        for extra in extras:
            if self.chance(0.22):
                extra(f"{z}", main, tank, floor, height)
        return main, floor

    def tank(self, name: str, floor: float, height: float, flow: float) -> None:
        rng, volume = self.rng, 3.6 * flow * self.rng.choice([1.5, 6, 12, 12, 24, 24, 60])
        lowest, curve = rng.choice([0.0, 0.0, 0.5]), ["*"]
        level = lowest + (height - lowest) * rng.choice([0.0, 1.0, 0.2, 0.85] + [0.5] * 12)
        if self.chance(0.2):
            curve = [f"V{name}"]
            for share, held in ((0, 0), (0.4, rng.uniform(0.15, 0.6)), (1, 1)):
                self.add("CURVES", *curve, share * height, held * volume)
        diameter = (volume / height / 0.785) ** 0.5
        overflow = "YES" if self.chance(0.08) else "NO"
        self.add("TANKS", name, floor, level, lowest, height, diameter, 0, *curve, overflow)

    def pump(self, name: str, start: str, end: str, flow: float, head: float) -> None:
        if self.chance(0.08):
            return self.add("PUMPS", name, start, end, "POWER", 9.81e-3 * flow * head)
        one, three = [(1, 1)], [(0, 1.3), (1, 1), (1.7, 0.4)]
        for q, h in self.rng.choice([one, three, [(0.2, 1.25), (0.7, 1.14), (1, 1), (1.4, 0.7)]]):
            self.add("CURVES", f"C{name}", q * flow, h * head)
        return self.add("PUMPS", name, start, end, "HEAD", f"C{name}")

    def control(self, link: str, tank: str, height: float, is_standby: bool = False) -> None:
        rng = self.rng
        on, off = (0.22, 0.35) if is_standby else rng.choice([(0.4, 0.7), (0.55, 0.9), (0.4, 0.7)])
        how = rng.choice(["level"] * 6 + ["rule"] * 3 + ["clock", "speed", "none"])
        if self.chance(0.4) or is_standby:
            self.add("STATUS", link, "Closed")
        if how == "clock":
            self.timer(link)
        elif how == "rule":
            for side, share, state in (("BELOW", on, "OPEN"), ("ABOVE", off, "CLOSED")):
                self.add("RULES", f"RULE {link}{side}\nIF TANK {tank} LEVEL {side}", share * height)
                self.add("RULES", f"THEN LINK {link} STATUS IS {state}")
        elif how != "none":
            opened = 0.92 if how == "speed" and link[0] == "P" else "OPEN"
            self.level(link, opened, "CLOSED", tank, on * height, off * height)

    def level(self, link: str, low: object, high: object, tank: str, a: float, b: float) -> None:
        self.add("CONTROLS", "LINK", link, low, "IF NODE", tank, "BELOW", a)
        self.add("CONTROLS", "LINK", link, high, "IF NODE", tank, "ABOVE", b)

    def timer(self, link: str, first: object = "OPEN", second: object = "CLOSED") -> None:
        for state, hour in ((first, self.rng.randint(0, 6)), (second, self.rng.randint(14, 23))):
            self.add("CONTROLS", "LINK", link, state, "AT CLOCKTIME", hour)

    def booster(self, z: str, main: str, _: str, floor: float, __: float) -> None:
        """A hill with no tank, perhaps with a check valve round its pump."""
        demand = self.rng.uniform(1, 6)
        self.add("JUNCTIONS", f"Foot{z}", floor - 30)
        self.customer(f"Hill{z}", floor + self.rng.uniform(-15, 15), demand)
        self.pipe(f"Climb{z}", f"Foot{z}", f"Hill{z}")
        self.pump(f"Boost{z}", main, f"Foot{z}", 1.4 * demand, self.rng.uniform(25, 50))
        if self.chance(0.5):
            self.pipe(f"Check{z}", main, f"Foot{z}", "CV")
        if self.chance(0.4):
            self.timer(f"Boost{z}")

    def reducer(self, z: str, main: str, _: str, floor: float, __: float) -> None:
        rng, valve, low = self.rng, f"V{z}", f"Low{z}"
        self.add("JUNCTIONS", f"Pit{z}", floor - 70)
        self.customer(low, floor - 70, rng.uniform(1, 5))
        self.pipe(f"Down{z}", main, f"Pit{z}")
        self.add("VALVES", valve, f"Pit{z}", low, 150, rng.choice(["PRV", "PRV", "TCV"]), 30, 0)
        how = rng.randrange(4)
        if how == 0:
            self.add("CONTROLS", "LINK", valve, "OPEN IF NODE", low, "BELOW 10")
        elif how < 3:
            self.timer(valve, 35, rng.choice([20, "OPEN", "CLOSED"]))

    def tie(self, z: str, _: str, tank: str, floor: float, height: float) -> None:
        self.add("RESERVOIRS", f"Neighbour{z}", floor + self.rng.choice([0.3 * height, 15]))
        status = self.rng.choice(["Closed", "Closed", "CV"])
        self.pipe(f"Tie{z}", f"Neighbour{z}", tank, status, 150 if status == "Closed" else 50)
        if status == "Closed":
            self.level(f"Tie{z}", "OPEN", "CLOSED", tank, 0.23 * height, 0.33 * height)

    def gravity_tank(self, z: str, main: str, _: str, floor: float, __: float) -> None:
        tank, demand = f"G{z}", self.rng.uniform(1, 5)
        self.tank(tank, floor - 20, 4.0, demand)
        self.customer(f"Vale{z}", floor - 50, demand)
        self.pipe(f"Draw{z}", tank, f"Vale{z}")
        self.pipe(f"Inlet{z}", main, tank, mm=80)
        self.control(f"Inlet{z}", tank, 4.0)

    def bypassed_pump(self, z: str, _: str, tank: str, floor: float, height: float) -> None:
        """A high source that feeds by gravity, or faster by a pump while its bypass is shut."""
        self.add("RESERVOIRS", f"Lake{z}", floor + height + 1)
        for node in (f"A{z}", f"B{z}"):
            self.add("JUNCTIONS", node, floor - 20)
        self.pipe(f"Intake{z}", f"Lake{z}", f"A{z}")
        self.add("PIPES", f"Long{z}", f"B{z}", tank, 3000, 100, 120)
        self.add("PIPES", f"By{z}", f"A{z}", f"B{z}", 2, 400, 140)
        self.pump(f"Q{z}", f"A{z}", f"B{z}", 8.0, 40.0)
        self.level(f"Q{z}", "OPEN", "CLOSED", tank, 0.45 * height, 0.6 * height)
        apart = self.rng.choice([0, 0, 0.01])
        self.level(f"By{z}", "CLOSED", "OPEN", tank, 0.45 * height + apart, 0.6 * height + apart)

    def options(self) -> None:
        rng = self.rng
        self.add("OPTIONS", "Units LPS")
        self.add("TIMES", "Duration", rng.choice([0, 24, 24, 72]))
        odd = [
            ("OPTIONS", "Accuracy", rng.choice([0.00001, 0.01, 0.05])),
            ("OPTIONS", "Trials", rng.choice([20, 200])),
            ("OPTIONS", "Demand Multiplier", rng.choice([0.3, 1.6])),
            ("OPTIONS", f"Demand Model PDA\nRequired Pressure {rng.choice([10, 20, 30])}"),
            ("OPTIONS", "Demand Model PDA\nMinimum Pressure 5\nRequired Pressure 15"),
            ("TIMES", "Start ClockTime", rng.choice(["6 AM", "1 PM"])),
            ("TIMES", "Pattern Timestep", rng.choice(["0:30", "2:00"])),
            ("TIMES", "Pattern Start 5:00"),
            ("LEAKAGE", "Out0", rng.uniform(0.1, 5), 0.01),
            ("DEMANDS", "Main0", rng.choice([0, -2, 6]), "day"),
            ("ENERGY", "Global Efficiency", rng.choice([35, 100])),
        ]
        for row in odd:
            if self.chance(0.12):
                self.add(*row)


def verdict(seed: int, folder: Path, time_limit: float, referee: list[str] | None) -> str:
    """`verified`, `relaxed` or `invalid`; or `refused: ` and the referee's faults."""
    rng, network, prices = random.Random(-seed - 1), folder / "town.inp", folder / "prices.csv"
    network.write_text(Town(seed).text())
    prices.write_text("hour,price\n" + "".join(f"{h},{p}\n" for h, p in enumerate(PRICES)))
    limits = LimitOverrides(
        max_starts=rng.choice([None, None, 4, 8]),
        no_full_tanks=rng.random() < 0.15,
        reserve=rng.choice([None, 0.0]),
        end=rng.choice(["start", "own", "own"]),
    )
    try:
        inputs = read_plan_inputs(network, PriceSource(prices), limits, None, None)
        plan = inputs.solve(time_limit, workers=1)
    except InputError:
        return "invalid"
    write_plan(inputs.site, inputs.state, plan, folder)
    if plan.status != "verified" or referee is None:
        return plan.status
    flags = ["--prices", prices, "--end", limits.end, *["--no-full-tanks"] * limits.no_full_tanks]
    flags += ["--max-starts", str(limits.max_starts)] if limits.max_starts else []
    done = subprocess.run([*referee, network, folder / "schedule.csv", *flags], capture_output=True)
    if not done.stdout:
        return f"refused: the referee fails: {done.stderr.decode().splitlines()[-1]}"
    said = json.loads(done.stdout)
    faults = said["faults"]
    for ours, theirs in ((plan.cost, "cost"), (plan.baseline_cost, "own_controls_cost")):
        if abs(ours - said[theirs]) > 0.02 * abs(ours) + 0.01 and not plan.baseline.unsound:
            faults.append(f"{theirs} is {said[theirs]}, not {ours:.2f}")
    return f"refused: {'; '.join(faults)}" if faults else "verified"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("--time-limit", type=float, default=0.5)
    parser.add_argument("--keep", type=Path, help="for the files of each seed that fails")
    arguments, counts = parser.parse_args(), Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                said = verdict(seed, Path(scratch), arguments.time_limit, judge("referee"))
            except Exception:
                said = f"traceback: {traceback.format_exc()}"
            counts[said.partition(":")[0]] += 1
            if ":" in said:
                print(f"seed {seed}: {said}", flush=True)
                if arguments.keep:
                    shutil.copytree(scratch, arguments.keep / str(seed), dirs_exist_ok=True)
    print(dict(counts))
    raise SystemExit(bool(counts["refused"] or counts["traceback"]))


if __name__ == "__main__":
    main()
