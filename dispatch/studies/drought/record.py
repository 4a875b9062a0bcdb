"""Natural inflows by the month: those that came, and those that a rolling plan expects."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dispatch.errors import InputError
from dispatch.series import Array
from dispatch.site.scarcity import Scenario, month_name
from dispatch.site.schema import Site
from dispatch.studies.drought.course import Series
from dispatch.studies.drought.months import rules
from dispatch.studies.drought.solve import Future

# Where a site states none, a plan expects a dry year.
DEFAULT_SCENARIOS = {"expected": Scenario.model_construct(probability=1.0, inflow=0.7)}


@dataclass(frozen=True)
class Inflow:
    """A reservoir's flows in m³/s from the month `first` on. One that is not known is NaN."""

    first: int
    flows: Array
    means: Array  # from January to December
    source: Path | str

    def at(self, months: Array) -> Array:
        places = months.astype(int) - self.first
        inside = (places >= 0) & (places < len(self.flows))
        return np.where(inside, np.append(self.flows, np.nan)[np.where(inside, places, -1)], np.nan)

    def known(self, name: str, months: Array) -> Array:
        flows = self.at(months)
        if np.isnan(flows).any():
            lacking = month_name(int(months[np.isnan(flows)][0]))
            span = f"{month_name(self.first)} to {month_name(self.first + len(self.flows) - 1)}"
            raise InputError(f"has no inflow of {name} for {lacking}; it runs {span}", self.source)
        return flows


Record = dict[str, Inflow]


def stated_record(site: Site, first: int, months: int) -> Record:
    """The site's own means, times its share for each year. Those shares repeat."""
    ahead, years = np.arange(months), np.array(rules(site).years or [1.0])
    shares = years[ahead // 12 % len(years)]
    means = {name: np.array(each.inflow) for name, each in site.reservoirs.items()}
    return {
        name: Inflow(first, mean[(first + ahead) % 12] * shares, mean, "the site's own series")
        for name, mean in means.items()
    }


def observed(record: Record, first: int, months: int) -> Series:
    return {
        name: each.known(name, first + np.arange(float(months))) for name, each in record.items()
    }


def futures(site: Site, record: Record, first: int) -> list[Future]:
    """The months that are known, as far as the record has them, and then each scenario."""
    outlook, found = rules(site).outlook, []
    months = first + np.arange(float(outlook.months))
    for label, scenario in (outlook.scenarios or DEFAULT_SCENARIOS).items():
        inflows = {}
        for name, inflow in record.items():
            usual = inflow.means[months.astype(int) % 12]
            if scenario.like is not None:
                usual = inflow.known(name, months + 12 * (scenario.like - first // 12))
            real = np.where(months < first + outlook.known, inflow.at(months), np.nan)
            inflows[name] = np.where(np.isnan(real), scenario.inflow * usual, real)
        found.append(Future(label, scenario.probability, inflows))
    return found


def months_alike(each: list[Future]) -> int:
    """For how many months the futures cannot be told apart. The first is always decided now."""
    flows = np.array([list(future.inflows.values()) for future in each])
    differ = (flows != flows[0]).any(axis=(0, 1))
    return max(int(np.argmax(differ)) if differ.any() else len(differ), 1)
