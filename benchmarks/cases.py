"""The public networks, with the options and the time that each is planned with."""

import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.common import data
from dispatch.clock import week_start
from dispatch.forecast import Forecast
from dispatch.site.load import load_site
from dispatch.site.schema import Site
from dispatch.state import State
from dispatch.tables.prices import read_prices


@dataclass(frozen=True)
class Case:
    file: str
    seconds: int
    three_rate: bool = True
    max_starts: int | None = 4
    end: str = "own"
    full_tanks: bool = True
    min_pressure: dict[str, float] = field(default_factory=dict)
    minutes: dict[str, int] = field(default_factory=dict)  # durations under `planning`
    published: float | None = None  # the best cost that others have published
    note: str = ""  # what a reader must know before comparing its cost with another
    sides: tuple[str, ...] = ("clearwell", "triggers", "genetic")  # the methods that run on it

    @property
    def network(self) -> Path:
        return data() / (self.file if "/" in self.file else f"networks/{self.file}")

    def site_file(self, folder: Path) -> Path:
        """What `clearwell plan` is given. It holds the limits that the referee does not take."""
        if not self.minutes:
            return self.network
        planning = {key: f"{minutes} min" for key, minutes in self.minutes.items()}
        file = folder / f"{self.network.stem}.yaml"
        file.write_text(json.dumps({"network": str(self.network.resolve()), "planning": planning}))
        return file

    @property
    def prices(self) -> Path:
        return data() / "prices" / "three-rate.csv"

    def flags(self) -> list[str]:
        """As `clearwell plan` and the referee both take them."""
        flags = ["--end", self.end]
        flags += ["--max-starts", str(self.max_starts)] if self.max_starts else []
        flags += ["--prices", str(self.prices)] if self.three_rate else []
        flags += [] if self.full_tanks else ["--no-full-tanks"]
        for node, metres in self.min_pressure.items():
            flags += ["--min-pressure", f"{node}={metres}"]
        return flags

    def conditions(self) -> str:
        said = ["tanks refilled" if self.end == "start" else "tanks end as under local control"]
        said += [f"{self.max_starts} starts"] if self.max_starts else []
        said += [] if self.full_tanks else ["no full tanks"]
        said += ["minimum pressures"] if self.min_pressure else []
        said += [f"{key} {minutes} min" for key, minutes in self.minutes.items()]
        return ", ".join(said + ["three rates"] * self.three_rate)

    def question(self, hours: int = 24) -> tuple[Site, State, Forecast]:
        """The same, as the planner takes it."""
        site = load_site(self.network)
        limits = {
            key: getattr(self, key) for key in ("max_starts", "end", "full_tanks", "min_pressure")
        }
        limits |= {key: 60.0 * minutes for key, minutes in self.minutes.items()}
        site = site.with_planning(**limits, reserve=0.0, horizon=hours * 3600)
        start = week_start(site, datetime.now(UTC))
        if not self.three_rate:
            return site, State.initial(site, start), Forecast()
        prices = read_prices(self.prices, timezone=site.zone_info).over(start, (hours + 24) * 3600)
        return site, State.initial(site, start), Forecast(prices)


CASES = {
    "van Zyl": Case("van_zyl.inp", 10, three_rate=False, max_starts=3, end="start"),
    "Anytown": Case(
        "any-town.inp", 20, False, 3, "start", False, min_pressure={"55": 42, "90": 51, "170": 30}
    ),
    "Net1": Case("Net1.inp", 4),
    "Net3": Case("Net3.inp", 6),
    "L-Town": Case("L-TOWN.inp", 10),
    "C-Town": Case("CTOWN.INP", 30),
    "D-Town": Case("d-town.inp", 30),
    "ky4": Case("ky4.inp", 20),
    "Richmond skeleton": Case("Richmond_skeleton.inp", 30, three_rate=False),
    "Richmond standard": Case(
        "Richmond_standard.inp",
        50,
        three_rate=False,
        note="It does not refill its tanks. The cost to publish is that of the refilled case.",
    ),
    "Net6": Case("Net6.inp", 120, max_starts=8),
}

# Under the conditions of published results, as far as those are known.
_LOPEZ_IBANEZ = "The best of López-Ibáñez's runs of 2009, whose exact conditions are not confirmed."
PUBLISHED = {
    "van Zyl, trigger levels": Case(
        "van_zyl.inp",
        60,
        three_rate=False,
        max_starts=None,
        end="start",
        published=344.43,
        note=_LOPEZ_IBANEZ,
        sides=("triggers",),
    ),
    "Richmond standard, refilled": Case(
        "Richmond_standard.inp",
        60,
        three_rate=False,
        end="start",
        published=90.02,
        note=_LOPEZ_IBANEZ,
        sides=("clearwell", "genetic"),
    ),
    **{
        f"Poormond, day {day}": Case(
            f"poormond/day-{day}.inp",
            60,
            three_rate=False,
            max_starts=6,
            end="start",
            full_tanks=False,
            minutes={"switch_step": 30, "min_run": 90, "min_rest": 60},
            published=cost,
            note="Tasseff et al. The run and rest lengths are our reading of their code.",
            sides=("clearwell", "genetic"),
        )
        for day, cost in enumerate([114.70, 114.24, 127.49, 139.08, 101.92], 1)
    },
}
