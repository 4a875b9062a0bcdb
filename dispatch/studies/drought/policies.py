"""Running a drought over a record of inflows under one of three policies, and the firm yield.

rule       Each month follows the hedging rule for its initial storage.
foresight  One plan knows every inflow. No real operation can do better.
rolling    A receding horizon: plan each month on scenarios, and carry out the first month.
"""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.site.scarcity import Scenario, month_name
from dispatch.site.schema import Site
from dispatch.studies.drought import monthly
from dispatch.studies.drought.monthly import InflowScenario, Monthly, MonthlyModel, Trajectory

Policy = Literal["rule", "rolling", "foresight"]
POLICIES: tuple[Policy, ...] = get_args(Policy)

# If a site states no scenarios, a plan expects a dry year.
DEFAULT_SCENARIOS = {"expected": Scenario.model_construct(probability=1.0, inflow=0.7)}
# The firm yield is found to this share of itself.
_YIELD_PRECISION = 2e-4
# A demand that is still served after so many doublings counts as unlimited.
_MOST_DOUBLINGS = 12


@dataclass(frozen=True)
class Inflow:
    """A reservoir's natural inflow in m³/s, from the month `first` on. A missing month is NaN."""

    first: int
    flows: Array
    means: Array  # from January to December
    source: Path | str

    def at(self, months: Array) -> Array:
        places = months.astype(int) - self.first
        inside = (places >= 0) & (places < len(self.flows))
        return np.where(inside, np.append(self.flows, np.nan)[np.where(inside, places, -1)], np.nan)

    def known(self, name: str, months: Array) -> Array:
        """The same as `at`, but raises InputError if a month is missing."""
        flows = self.at(months)
        if np.isnan(flows).any():
            missing = month_name(int(months[np.isnan(flows)][0]))
            span = f"{month_name(self.first)} to {month_name(self.first + len(self.flows) - 1)}"
            raise InputError(f"has no inflow of {name} for {missing}; it runs {span}", self.source)
        return flows


Record = dict[str, Inflow]  # by reservoir


@dataclass(frozen=True)
class DroughtStudy:
    record: Record
    first: int
    months: int
    policy: Policy = "foresight"
    time_limit: float = monthly.BAND_TIME_LIMIT_S  # for each solve

    def inflows(self) -> Monthly:
        months = self.first + np.arange(float(self.months))
        return {name: each.known(name, months) for name, each in self.record.items()}


@dataclass(frozen=True)
class DroughtRun:
    site: Site
    course: Trajectory
    # For the first plan of the rolling policy: each scenario's probability and trajectory.
    outlook: dict[str, tuple[float, Trajectory]] = field(default_factory=dict)


def stated_record(site: Site, first: int, months: int) -> Record:
    """The site file's monthly means, times its share for each year. Those shares repeat."""
    ahead, years = np.arange(months), np.array(monthly.rules(site).years or [1.0])
    shares = years[ahead // 12 % len(years)]
    means = {name: np.array(each.inflow) for name, each in site.reservoirs.items()}
    return {
        name: Inflow(first, mean[(first + ahead) % 12] * shares, mean, "the site's own series")
        for name, mean in means.items()
    }


def run(site: Site, study: DroughtStudy) -> DroughtRun:
    """What happens in each month of a study under its policy."""
    return PolicyRunner(site, study).run(study.record)


class PolicyRunner:
    """Runs a study on any inflows. It keeps its models, one for each month of the year."""

    def __init__(self, site: Site, study: DroughtStudy) -> None:
        self._site, self._study = monthly.by_the_month(site), study
        self._models: dict[tuple[int, int], MonthlyModel] = {}

    def run(self, actual: Record) -> DroughtRun:
        """The `actual` inflows come. The study's own record gives the outlook its scenarios."""
        site, study = self._site, self._study
        inflows = replace(study, record=actual).inflows()
        levels = {name: tank.level for name, tank in site.tanks.items()}
        if study.policy == "foresight":
            known = InflowScenario("known", 1.0, inflows)
            return DroughtRun(site, self._plan(study.first, levels, [known])[0])
        plans, outlook = [], dict[str, tuple[float, Trajectory]]()
        for k, month in enumerate(range(study.first, study.first + study.months)):
            if study.policy == "rule":
                now = InflowScenario("known", 1.0, {n: q[k : k + 1] for n, q in inflows.items()})
                planned = self._plan(month, levels, [now])
            else:
                scenarios = _scenarios(site, study.record, actual, month)
                planned = self._plan(month, levels, scenarios)
                pairs = zip(scenarios, planned, strict=True)
                outlook = outlook or {each.name: (each.probability, plan) for each, plan in pairs}
            plans.append(planned[0])
            levels = planned[0].levels(site, 0)
        return DroughtRun(site, _first_months(plans), outlook)

    def _plan(
        self, month: int, levels: dict[str, float], scenarios: list[InflowScenario]
    ) -> list[Trajectory]:
        shared, is_rule = _shared_months(scenarios), self._study.policy == "rule"
        if model := self._models.get((month % 12, shared)):
            model.restart(month, levels, scenarios)
        else:
            bands: Literal["start", "end"] = "start" if is_rule else "end"
            model = MonthlyModel(self._site, month, levels, scenarios, shared, bands)
            self._models[month % 12, shared] = model
        return model.solve(self._study.time_limit)


def firm_yield(site: Site, study: DroughtStudy) -> float | None:
    """The greatest total demand, in m³/s, that is never rationed when all inflows are known.

    It is found by bisection, and is None if there is no limit.
    """
    site, inflows = monthly.by_the_month(site), study.inflows()
    levels = {name: tank.level for name, tank in site.tanks.items()}

    def is_served(flow: float) -> bool:
        return monthly.can_serve(monthly.with_demand(site, flow), study.first, levels, inflows)

    low, high = 0.0, monthly.total_demand(site)
    for _ in range(_MOST_DOUBLINGS):
        if not is_served(high):
            break
        low, high = high, 2 * high
    else:
        return None
    while high - low > _YIELD_PRECISION * max(low, monthly.total_demand(site) / 100):
        middle = (low + high) / 2
        low, high = (middle, high) if is_served(middle) else (low, middle)
    return low


def _scenarios(site: Site, record: Record, actual: Record, first: int) -> list[InflowScenario]:
    """Each scenario of the outlook. Its known months are the `actual` ones, if there are any."""
    outlook, found = monthly.rules(site).outlook, []
    months = first + np.arange(float(outlook.months))
    for label, scenario in (outlook.scenarios or DEFAULT_SCENARIOS).items():
        inflows = {}
        for name, inflow in record.items():
            usual = inflow.means[months.astype(int) % 12]
            if scenario.like is not None:
                usual = inflow.known(name, months + 12 * (scenario.like - first // 12))
            real = np.where(months < first + outlook.known, actual[name].at(months), np.nan)
            inflows[name] = np.where(np.isnan(real), scenario.inflow * usual, real)
        found.append(InflowScenario(label, scenario.probability, inflows))
    return found


def _shared_months(scenarios: list[InflowScenario]) -> int:
    """For how many months the scenarios have the same inflows. The first is always shared."""
    flows = np.array([list(scenario.inflows.values()) for scenario in scenarios])
    differ = (flows != flows[0]).any(axis=(0, 1))
    return max(int(np.argmax(differ)) if differ.any() else len(differ), 1)


def _first_months(plans: list[Trajectory]) -> Trajectory:
    """The trajectory that is made of the first month of each plan."""

    def joined(parts: list[Any]) -> Any:
        if not isinstance(parts[0], dict):
            return np.array([part[0] for part in parts])
        names = dict.fromkeys(name for part in parts for name in part)
        return {name: joined([part.get(name, [0.0]) for part in parts]) for name in names}

    series = (joined([getattr(each, f.name) for each in plans]) for f in fields(Trajectory)[1:])
    return Trajectory(plans[0].first, *series)
