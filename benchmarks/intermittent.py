"""A rota for the network of the Battle of Intermittent Water Supply, beside the one in its file.

    CLEARWELL_DATA=... python -m benchmarks.intermittent [CPU_SECONDS [FOLDER]]

Both are given as `clearwell rota` replays them, for a day that repeats. As a check that shares
none of that code, both also run for the file's own week, with its own steps and options.
"""

import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from benchmarks.common import data
from dispatch.forecast import Forecast
from dispatch.inp import controls
from dispatch.inp.toolkit import EN, Project
from dispatch.planner import pose
from dispatch.schedule import setting_of
from dispatch.site.load import load_site
from dispatch.state import State
from dispatch.studies.rota.network import best_network_rota
from dispatch.studies.rota.result import in_shifts
from dispatch.units import HOUR
from services.reports.rota import RotaReport, write_rota

MONDAY = datetime(2026, 1, 5, tzinfo=UTC)


def week(network: Path, switches: dict, zones: dict) -> dict[str, float]:
    """The file as it is, but with some links on a daily schedule."""
    with Project(network) as project:
        controls.release(project, {project.links[name] for name in switches})
        for name, orders in switches.items():
            for switch in orders:
                value = controls.control_value(setting_of(switch))
                project.addcontrol(EN.EN_TIMEOFDAY, project.links[name], value, 0, switch.at_s)
        tanks = list(project.nodes_of(EN.EN_TANK).values())
        project.openH()
        project.initH(EN.EN_NOSAVE)
        totals, step_s, held = 0.0, 1, []
        while step_s:
            project.runH()
            keys = EN.EN_FULLDEMAND, EN.EN_DEMANDFLOW, EN.EN_PRESSURE, EN.EN_EMITTERFLOW
            wanted, served, pressure, leak = (np.array(project.getnodevalues(k)) for k in keys)
            held.append(sum(project.getnodevalue(tank, EN.EN_TANKVOLUME) for tank in tanks))
            step_s = project.nextH()
            totals += step_s * np.array([wanted, served.clip(0, wanted), pressure >= 1, leak])
        places = {z: [project.nodes[n] - 1 for n in each.names] for z, each in zones.items()}
        wanted, served, pressure_s, _ = totals[:, np.concatenate(list(places.values()))]
        return {
            "demand served, %": 100 * served.sum() / wanted.sum(),
            "hours a day with pressure": np.average(pressure_s, weights=wanted) / HOUR / 7,
            "junctions under 10 %": (served < 0.1 * wanted).sum(),
            "leakage, m³ a day": totals[3].sum() * project.m3s / 7,
            "fall of the tanks, m³": held[0] - held[-1],
            **{f"{z}, %": 100 * totals[1, k].sum() / totals[0, k].sum() for z, k in places.items()},
        }


def main(seconds: str = "540", folder: str = "") -> int:
    network = data() / "intermittent" / "biws-perelman-year-0.inp"
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "site.yaml")
        stated = Path(__file__).with_suffix(".yaml").read_text("utf-8")
        file.write_text(f"{stated}network: {network}\n", "utf-8")
        site = load_site(file)
    problem = in_shifts(pose(site, State.initial(site, MONDAY), Forecast()), site.rota)
    found = best_network_rota(problem, float(seconds), clock=time.process_time)
    report = RotaReport(found, site.rota, False, time.process_time())
    print(report.verdict, *found.broken, *report.notes, f"{report.seconds:.0f} CPU s", sep="\n")
    for table in (report.comparison(), report.service(), report.valves()):
        for first, *cells in (table.headings, *table.rows):
            print(f"{first:42}", *(f"{cell:>20}" for cell in cells), flush=True)
    if folder:
        write_rota(report, Path(folder))

    ours = {name: found.schedule.switches[name] for name in site.rota_valves}
    weeks = [week(network, switches, found.hydraulics.customers) for switches in (ours, {})]
    print("The file's own week")
    for key in weeks[0]:
        print(f"{key:42}", *(f"{each[key]:20,.1f}" for each in weeks))
    is_fairer = min(map(found.share, found.zones)) > min(map(found.baseline.share, found.zones))
    return int(not is_fairer or found.delivered < found.baseline.delivered)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
