"""How fast the pressure study proves Colina Verde, and how it grows.

    python -m benchmarks.pressures [--growth]

Colina Verde is timed as a whole command, start-up included. The larger villages are made up: its
houses drawn at random and moved up or down, with a tank as much larger as the village.
"""

import os
import random
import sys
import time
from dataclasses import replace

from benchmarks.common import CLEARWELL, EXAMPLES, json_of
from dispatch.studies.pressures.goals import Goal
from dispatch.studies.pressures.load import load_village
from dispatch.studies.pressures.search import study
from dispatch.studies.pressures.village import Village

SITE = EXAMPLES / "colina-verde" / "site.yaml"
MOST_COST, MOST_SECONDS = 13.40, 10.0
SIZES = [(34, 3), (34, 4), (200, 2), (200, 3), (1000, 2), (200, 7)]  # houses, manifolds


def command(*options: str) -> tuple[dict, float]:
    began, cpu = time.monotonic(), sum(os.times()[2:4])
    answer = json_of(*CLEARWELL, "pressures", SITE, *options, "--json")
    seconds, cpu = time.monotonic() - began, sum(os.times()[2:4]) - cpu
    print(
        f"{' '.join(options) or 'twelve weight sets':20} R$ {answer['cost_per_house']:5.2f}, "
        f"{answer['status']}, {seconds:.2f} s ({cpu:.2f} s of CPU)"
    )
    return answer, seconds


def made_up(count: int, manifolds: int) -> Village:
    real, draw = load_village(SITE), random.Random(0)
    houses = [
        replace(house, name=str(k), elevation=house.elevation + draw.uniform(-1, 1))
        for k, house in enumerate(draw.choices(real.houses, k=count))
    ]
    diameter = real.site.tank.diameter * (count / len(real.houses)) ** 0.5
    tank = real.site.tank.model_copy(update={"diameter": diameter})
    supply = real.site.supply.model_copy(update={"manifolds": manifolds, "days_between": manifolds})
    return Village(real.site.model_copy(update={"tank": tank, "supply": supply}), houses)


def growth() -> None:
    for count, manifolds in SIZES:
        village, began = made_up(count, manifolds), time.monotonic()
        outcome = study(village, {"": Goal(max_pressure=2)}, MOST_SECONDS)[""]
        print(
            f"{count:4} houses, {manifolds} manifolds, at most 2 m: "
            f"{time.monotonic() - began:5.2f} s, gap {outcome.gap:.2%}, {len(outcome.unmet)} unmet"
        )


def main() -> int:
    answer, seconds = command("--max-pressure", "1.0")
    command("--max-pressure", "4.44")
    command("--max-pressure", "4.44", "--max-mean-pressure", "1.255")
    command()
    print(f"target for the first: R$ {MOST_COST:.2f} in {MOST_SECONDS:g} s")
    if "--growth" in sys.argv:
        growth()
    is_cheap = answer["status"] == "optimal" and answer["cost_per_house"] <= MOST_COST
    return 0 if is_cheap and seconds <= MOST_SECONDS else 1


if __name__ == "__main__":
    sys.exit(main())
