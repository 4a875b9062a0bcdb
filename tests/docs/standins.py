"""Made-up files under the names that the manual uses."""

import shutil

import numpy as np
import pandas as pd

from tests.docs.pages import ROOT
from tests.telemetry.calibration.histories import WORN, riverside_history

EXAMPLES = ROOT / "services/examples"
TOWN = """
timezone: Europe/Lisbon
sources:
  well: {max_flow: 30 L/s}
tanks:
  tower: {volume: 900 m3, max_level: 6 m, level: 3.5 m}
zones:
  homes: {demand: 12 L/s}
pumps:
  lift: {from: well, to: tower, flow: 25 L/s, head: 70 m}
pipes:
  main: {from: tower, to: homes}
"""
LAKE = """
tanks:
  lake: {volume: 20 hm3, max_level: 10 m, level: 6 m}
zones:
  city: {demand: 1000 L/s}
pipes:
  main: {from: lake, to: city}
drought:
  reservoirs:
    lake: {inflow: 900 L/s}
"""
VILLAGE = (ROOT / "examples/gateways.yaml").read_text("utf-8")
# For a page that speaks to a service without starting one: its site, and a first frame.
SERVED = {
    "town": {"tower.level": 3.5, "lift.status": 0},
    "village": {"tower.level": 3.5, "hamlet-tank.level": 2},
}


def _hourly(path, days, **means):
    hours = pd.date_range("2026-03-01", periods=24 * days, freq="h", name="time")
    wave = 1 + 0.1 * np.sin(np.arange(len(hours)) * np.pi / 12)
    table = pd.DataFrame({name: (mean * wave).round(3) for name, mean in means.items()}, hours)
    (table.to_excel if path.suffix == ".xlsx" else table.to_csv)(path)


def _inflows(folder):
    folder.mkdir()
    days = pd.date_range("2013-01-01", "2015-12-31", name="Data")
    means = {"cantareira": 35, "alto-tiete": 17, "guarapiranga": 16}
    for name, mean in (means | {"rio-grande": 7, "rio-claro": 7, "cotia": 4}).items():
        pd.DataFrame({"Vazão natural (m³/s)": mean}, days).to_csv(folder / f"daily-{name}.csv")


def _sites(folder):
    folder.mkdir()
    (folder / "town.yaml").write_text(TOWN)


def _copy(source):
    return lambda path: (shutil.copytree if source.is_dir() else shutil.copy)(source, path)


def _examples(path):
    shutil.copytree(ROOT / "examples", path)
    shutil.copytree(EXAMPLES, path.parent / "services/examples")


def _systemd(path):
    shutil.copytree(ROOT / "deploy/systemd", path)
    (path.parents[1] / "etc/systemd/system").mkdir(parents=True)


STANDINS = {
    "town.inp": _copy(EXAMPLES / "riverside.inp"),
    "riverside.inp": _copy(EXAMPLES / "riverside.inp"),
    "prices.csv": _copy(EXAMPLES / "day-and-night.csv"),
    "town.yaml": lambda path: path.write_text(TOWN),
    "village.yaml": lambda path: path.write_text(VILLAGE, "utf-8"),
    "history.csv": lambda path: _hourly(path, 1, L_Town=3.2, L_Hill=2.6),
    "export.csv": lambda path: riverside_history(path.parent, *WORN, step_s=1200).to_csv(path),
    "history.xlsx": lambda path: _hourly(path, 1, **{"Level 1": 3.5}),
    "inflows.xlsx": lambda path: _hourly(path, 16, **{"North (L/s)": 7}),
    "plc-password": lambda path: path.write_text("made up\n"),
    "broker-password": lambda path: path.write_text("made up\n"),
    "sabesp": _inflows,
    "sites": _sites,
    "examples": _examples,
    "deploy/systemd": _systemd,
}
