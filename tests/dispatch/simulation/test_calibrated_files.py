"""The files of a calibrated site are the user's own, and behave as the calibrated site does."""

import difflib

import numpy as np
import pytest
from pytest import approx

from dispatch.calibration import Calibration, DemandCorrection, PumpCorrection
from dispatch.forecast import Forecast
from dispatch.problem import Problem
from dispatch.schedule import Schedule, Switch
from dispatch.simulation import simulate
from dispatch.simulation.epanet.calibrated_inp import calibrated_inp
from dispatch.site.calibrated import calibrated
from dispatch.site.calibrated_file import calibrated_site_file
from dispatch.site.load import load_site, site_document
from dispatch.site.scada import Tag
from telemetry.tags import points
from tests.dispatch.riverside import TEXT, edited, run_plain, state_of
from tests.telemetry.calibration import histories

SHAPE = DemandCorrection(1.2, 1800, (0.1, -0.05), 0.3)
CALIBRATION = Calibration(
    pumps={"RiverPump": PumpCorrection(0.9, 0.97, 0.9), "Booster": PumpCorrection(0.85)},
    roughness={"Town": 0.8, "Hill": 0.9},
    demands={"Town": DemandCorrection(0.9), "Hill": SHAPE},
    areas={"Town": 1.1, "Hill": 0.9},
)
CATEGORIES = [
    (r"^\[PUMPS\]", "[DEMANDS]\nSchool 3 Trade ;pupils\nSchool 2 ;leaks\nOrchard -1\n\n[PUMPS]"),
    (r"^Units", "Pattern Homes\nUnits"),
]
EFFICIENCY_CURVE = [
    (r"^\[CURVES\]", "[CURVES]\nEta 10 50\nEta 40 80\nEta 120 60\nBooster-head 1 1"),
    (r"^\[ENERGY\]", "[ENERGY]\nPump Booster Effic Eta\nPump WellPump Effic Eta"),
]
KINDS = {
    "metric": [],
    "US units": histories.US_UNITS,
    "Darcy-Weisbach": histories.DARCY,
    "volume curve": histories.VOLUME_CURVE,
    "constant power": histories.CONSTANT_POWER,
    "demand categories": CATEGORIES,
    "shared curves": EFFICIENCY_CURVE,
    "no sections": [(r"^\[(PATTERNS|ENERGY)\][^[]*", ""), (r" +(Homes|Trade)$", "")],
    "old pump line": [("HEAD RiverCurve", "55 80")],
    "quoted ids": [("School", '"Old school"'), (r"\bHomes\b", "Häuser")],
}


def assert_same_run(one, other):
    switches = {name: [Switch(0, 1), Switch(3 * 3600, 0)] for name in one.pumps}
    a, b = (
        simulate(Problem(site, state_of(site, 5), Forecast(), 6 * 3600), Schedule(switches))
        for site in (one, other)
    )
    for name in one.tanks:
        assert a.levels[name] == approx(np.interp(a.times, b.times, b.levels[name]), abs=2e-3)
    for name in one.pumps:
        assert a.total(a.power[name]) == approx(b.total(b.power[name]), rel=1e-3)


@pytest.mark.parametrize("changes", KINDS.values(), ids=KINDS)
def test_the_inp_file_simulates_as_the_calibrated_site(tmp_path, changes):
    model = calibrated(edited(tmp_path, *changes), CALIBRATION)
    (file := tmp_path / "calibrated.inp").write_bytes(calibrated_inp(model))
    assert_same_run(model, load_site(file))
    assert run_plain(file, 1)[0][-1] == 3600


def test_only_the_fitted_values_change_and_the_encoding_stays(tmp_path):
    text = TEXT.replace("Homes\nOrchard", "Homes ;école\nOrchard") + "notes\n"
    (file := tmp_path / "town.inp").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    site = load_site(file)
    assert calibrated_inp(site) == file.read_bytes()
    few = Calibration({"Booster": PumpCorrection(0.9)}, demands={"Hill": DemandCorrection(2)})
    written = calibrated_inp(calibrated(site, few)).decode("cp1252")
    changed = [d for d in difflib.ndiff(text.split("\n"), written.split("\r\n")) if d[0] in "+-"]
    assert sum(line[0] == "-" for line in changed) == 3
    assert {
        "+ School 62 6 Homes-Hill ;école",
        "+ Booster Foot Rise HEAD Booster-head",
        "+ Booster-head 27 47",
        "+ Homes-Hill 0.9 0.76 0.7 0.7 0.9 1.5",
    } < {" ".join(line.split()) for line in changed}


WORKS = """
name: "007"
timezone: Europe/Lisbon
sources:
  well:
tanks:
  a: &tank {diameter: 40 ft, max_level: 8 m, level: 4 m}
  b: *tank
  c: {volume_curve: [[0 m, 0 m3], [8 m, 900 m3]], max_level: 8 m, level: 4 m}
zones:
  north: {demand: 36 m3/h, pattern: usual}
  south: {demand: 5 L/s, pattern: usual}
  "null": {demand: 5 L/s}
patterns:
  usual: [0.5, 1, 1.5, 1]
pumps:
  pa: {from: well, to: a, flow: 20 L/s, head: 50 m}
  pb: {from: well, to: b, flow: 20 L/s, head: 50 m, efficiency: 90%}
  pc: {from: well, to: c, modes: [{flow: 20 L/s, power: 12 kW}]}
pipes:
  ma: {from: a, to: north}
  mb: {from: b, to: south}
  mc: {from: c, to: "null"}
tags:
  LT-1: {measures: a.level, unit: "%", scale: 0.1, offset: 5, topic: a/level}
gateways:
  mqtt: {broker: "mqtts://broker.example:8883", ca_file: keys/ca.pem}
"""


def test_the_site_file_loads_as_the_calibrated_site(tmp_path):
    (file := tmp_path / "works.yaml").write_text(WORKS)
    (folder := tmp_path / "out").mkdir()
    pumps = {"pa": (0.9, 1, 0.8), "pb": (1.2, 1, 1.3), "pc": (0.8, 1, 0.9)}
    calibration = Calibration(
        pumps={name: PumpCorrection(*factors) for name, factors in pumps.items()},
        demands={"north": SHAPE, "south": DemandCorrection(1.5), "null": SHAPE},
        areas={"a": 1.21, "c": 0.9},
        offsets={"a": 0.08, "b": -0.05},
    )
    model = calibrated(load_site(file), calibration)
    columns = {"B (cm)": Tag(measures="b.level", unit="cm")}
    text = calibrated_site_file(site_document(file), model, folder, "", columns)
    (folder / "calibrated.yaml").write_text(text)
    site = load_site(folder / "calibrated.yaml")
    assert_same_run(model, site)
    assert (site.id, site.name) == ("works", "007")
    assert "diameter: 44 ft" in text and "demand: 43.2 m3/h" in text
    assert (folder / site.gateways.mqtt.ca_file).resolve() == tmp_path / "keys/ca.pem"
    read = {"LT-1": (450, 3.92), "b.level": (4, 4.05), "B (cm)": (400, 4.05)}
    for tag, (raw, level) in read.items():
        assert raw * points(site)[tag].scale + points(site)[tag].offset == approx(level)
