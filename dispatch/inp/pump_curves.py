"""A pump's head and efficiency curves at full speed, evaluated as EPANET does."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dispatch.calibration import PumpCorrection
from dispatch.inp.toolkit import EN, Project
from dispatch.series import Array

Points = list[tuple[float, float]]
# EPANET makes a whole curve from one point, with these shares of its head and its flow at the ends.
SHUT_OFF_HEAD, RUN_OUT_FLOW = 1.33334, 2.0


@dataclass(frozen=True)
class PumpCurves:
    heads: Points  # (m³/s, m), as the file lists them. A constant-power pump has none.
    efficiencies: Points  # (m³/s, share). With no curve, one point with the file's global value.

    @classmethod
    def of(cls, project: Project, pump: str) -> Self:
        link, m3s = project.links[pump], project.m3s
        head, efficiency = (
            project.curve(index) if (index := project.getlinkvalue(link, key)) else []
            for key in (EN.EN_PUMP_HCURVE, EN.EN_PUMP_ECURVE)
        )
        efficiency = efficiency or [(1.0, project.getoption(EN.EN_GLOBALEFFIC))]
        return cls(
            [(flow * m3s, lift * project.metres) for flow, lift in head],
            [(flow * m3s, percent / 100) for flow, percent in efficiency],
        )

    def corrected(self, by: PumpCorrection) -> "PumpCurves":
        return PumpCurves(
            [(by.flow * flow, by.head * lift) for flow, lift in self.heads],
            [(by.flow * q, min(by.efficiency * share, 1.0)) for q, share in self.efficiencies],
        )

    def head(self, flow: ArrayLike) -> Array:
        """One point, or three from zero flow, give H = H₀ − r·Qⁿ. Other points are joined."""
        points, at = self.heads, np.maximum(np.asarray(flow, dtype=float), 0.0)
        if len(points) == 1:
            ((q, h),) = points
            points = [(0.0, SHUT_OFF_HEAD * h), (q, h), (RUN_OUT_FLOW * q, 0.0)]
        flows, lifts = np.array(points).T
        if len(points) == 3 and flows[0] == 0:
            drops = lifts[0] - lifts[1:]
            exponent = np.log(drops[1] / drops[0]) / np.log(flows[2] / flows[1])
            return np.asarray(lifts[0] - drops[0] * (at / flows[1]) ** exponent)
        part = np.clip(np.searchsorted(flows, at) - 1, 0, len(flows) - 2)
        slopes = np.diff(lifts) / np.diff(flows)
        return np.asarray(lifts[part] + slopes[part] * (at - flows[part]))

    def efficiency(self, flow: ArrayLike) -> Array:
        flows, shares = np.array(self.efficiencies).T
        return np.asarray(np.clip(np.interp(np.asarray(flow, dtype=float), flows, shares), 0.01, 1))
