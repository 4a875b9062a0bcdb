"""Histories of made-up systems, from plain EPANET or by hand, with none of Clearwell between."""

import numpy as np
import pandas as pd

from telemetry.calibration.samples import Samples
from tests.dispatch.riverside import MONDAY, edited, run_plain

PUMPS = ("RiverPump", "WellPump", "Booster")
# How the true Riverside differs from its file.
WORN = [
    (r"^RiverCurve +80", "RiverCurve 68"),
    (r"^BoosterCurve +30", "BoosterCurve 27"),
    (r"^Global Efficiency +75", "Global Efficiency 69"),
    (r"^(School +62) +6", r"\1 7.2"),
    (r"^(Orchard +68) +7", r"\1 8.4"),
]
US_UNITS = [
    (r"^Units +LPS", "Units GPM"),
    (r"^(\w+ +\d+ +\d+(?:\.\d)?)( +(?:Homes|Trade))", r"\g<1>e1\2"),
    (r"^(\w+Curve +\d+)", r"\g<1>e1"),
    (r"^(P\d+ +\w+ +\w+ +\d+ +)(\d+)", lambda found: f"{found[1]}{int(found[2]) / 20}"),
    (r"^((?:Town|Hill) .* )(\d+)( +0)$", lambda found: f"{found[1]}{int(found[2]) * 4}{found[3]}"),
]
DARCY = [(r"H-W", "D-W"), (r" 1[12]0( +0 +Open)", r" 0.5\1")]
VOLUME_CURVE = [
    (r"^(Hill +98 .*)", r"\1 Cone"),
    (r"^\[CURVES\]", "[CURVES]\nCone 0 0\nCone 3 300\nCone 5 660"),
]
CONSTANT_POWER = [(r"HEAD BoosterCurve", "POWER 10")]


def riverside_history(folder, *changes, days=3, step_s=600, seed=0, extra=""):
    """Noisy readings of every kind, in metres, L/s and kW."""
    (folder := folder / "true").mkdir(exist_ok=True)
    site = edited(folder, *changes, extra=extra)
    times, heads, flows, power = run_plain(site.network, 24 * days)
    metres, litres = (0.3048, 0.0630902) if "GPM" in site.network.read_text() else (1, 1)
    rows = times % step_s == 0
    random = np.random.default_rng(seed)

    def noise(sigma):
        return random.normal(0, sigma, rows.sum())

    table = {f"{name}.level": metres * heads[name][rows] + noise(0.005) for name in site.tanks}
    for name in PUMPS:
        table[f"{name}.status"] = 1.0 * (flows[name][rows] > 0)
        table[f"{name}.flow"] = litres * flows[name][rows] * (1 + noise(0.01))
        table[f"{name}.power"] = power[name][rows] * (1 + noise(0.01))
    for name in ("Works", "Wellhead", "Foot", "Rise"):
        table[f"{name}.pressure"] = metres * heads[name][rows] + noise(0.1)
    return _dated(table, times[rows])


def village_history(flow=17.0, power=11.0, demand=12.0, area=100.0, days=3):
    """The village's pump under its level rule, with a demand that peaks at noon."""
    random, level, is_on, rows = np.random.default_rng(0), 4.0, False, []
    for seconds in (times := np.arange(0, days * 86400 + 1, 600)):
        is_on = level < 3 or (is_on and level < 5)
        metered = is_on * (1 + random.normal(0, 0.01))
        rows.append([level + random.normal(0, 0.005), 1.0 * is_on, flow * metered, power * metered])
        drawn = demand * (1 - 0.3 * np.cos((seconds + 300) * 2 * np.pi / 86400))
        level += (flow * is_on - drawn) * 0.6 / area
    names = "tower.level", "lift.status", "lift.flow", "lift.power"
    return _dated(dict(zip(names, np.array(rows).T, strict=True)), times)


def _dated(table, seconds):
    index = pd.DatetimeIndex(MONDAY + pd.to_timedelta(seconds, unit="s"), name="time")
    return pd.DataFrame(table, index).round(3)


def samples_of(history, *quantities):
    """All columns in SI, or those of some quantities."""
    scales = {"flow": 1e-3, "power": 1e3}
    columns = {
        name: history[name].to_numpy() * scales.get(name.rpartition(".")[2], 1)
        for name in history
        if not quantities or name.endswith(quantities)
    }
    return Samples(np.array([each.timestamp() for each in history.index]), columns)
