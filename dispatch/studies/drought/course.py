"""How a drought goes, month by month."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dispatch.series import Array
from dispatch.site.schema import Site

Series = dict[str, Array]


@dataclass(frozen=True)
class Course:
    """Each series has a volume in m³ for each month. Storage is that at the month's end."""

    first: int
    wanted: Series  # by zone
    served: Series
    inflow: Series  # by reservoir
    drawn: Series
    released: Series
    stored: Series  # by tank, above its lowest level
    carried: Series  # by link
    broken: Series  # by limit and asset, in words
    costs: Array
    gaps: Array  # how far the solve behind each month may be from the best choice of bands

    @property
    def months(self) -> range:
        return range(self.first, self.first + len(self.costs))

    def cuts(self, zone: str) -> Array:
        """The share of a zone's demand that is not served."""
        wanted = self.wanted[zone]
        return np.asarray((wanted - self.served[zone]) / np.where(wanted > 0, wanted, 1.0))

    def deficit(self, site: Site, zones: list[str] | None = None) -> float:
        """Σ demand × weight × (1 − share served)²: the true quadratic."""
        return sum(
            site.zones[name].weight * float(self.wanted[name] @ self.cuts(name) ** 2)
            for name in zones or site.zones
        )

    def levels(self, site: Site, month: int) -> dict[str, float]:
        """At the end of one of its months, counted from 0."""
        return {
            name: float(tank.level_at(self.stored[name][month] + tank.volume_at(tank.min_level)))
            for name, tank in site.tanks.items()
        }


def first_months(courses: list[Course]) -> Course:
    """What happens if only the first month of each plan is carried out."""

    def joined(parts: list[Any]) -> Any:
        if not isinstance(parts[0], dict):
            return np.array([part[0] for part in parts])
        names = dict.fromkeys(name for part in parts for name in part)
        return {name: joined([part.get(name, [0.0]) for part in parts]) for name in names}

    series = (joined([getattr(each, f.name) for each in courses]) for f in fields(Course)[1:])
    return Course(courses[0].first, *series)
