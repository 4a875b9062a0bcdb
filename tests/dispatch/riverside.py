"""The made-up example network, edited for a test, and EPANET with none of Clearwell between."""

import os
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import epanet
import numpy as np
from epanet_plus import EpanetConstants as EN  # noqa: N814

from dispatch.site.load import load_site
from dispatch.state import State

TEXT = (Path(__file__).parents[2] / "services/examples/riverside.inp").read_text()
MONDAY = datetime(2026, 1, 5, tzinfo=UTC)


def edited(folder, *changes, extra="", yaml=None):
    """The site, after (pattern, replacement) changes and with extra sections."""
    text = TEXT
    for pattern, replacement in changes:
        text, count = re.subn(pattern, replacement, text, flags=re.MULTILINE)
        assert count, pattern
    (folder / "town.inp").write_text(text.replace("[END]", f"{extra}\n[END]"))
    if yaml is None:
        return load_site(folder / "town.inp")
    (folder / "town.yaml").write_text(f"version: 1\nnetwork: town.inp\n{yaml}")
    return load_site(folder / "town.yaml")


def state_of(site, hours=0.0, **levels):
    state = State.initial(site, MONDAY + timedelta(hours=hours, seconds=site.start_clock))
    return State(state.time, state.levels | levels)


def run_plain(path, hours=None):
    """Times, and by id the levels, pressures, flows and kW, in the file's units."""
    project = epanet.EN_createproject()[1]

    def call(name, *arguments):
        code, *values = getattr(epanet, f"EN_{name}")(project, *arguments)
        assert code < 100, (name, code)
        return values[0] if values else None

    call("open", str(path), os.devnull, "")
    call("settimeparam", EN.EN_HYDSTEP, 300)
    if hours:
        call("settimeparam", EN.EN_DURATION, round(hours * 3600))
    nodes = [call("getnodeid", i + 1) for i in range(call("getcount", EN.EN_NODECOUNT))]
    links = [call("getlinkid", i + 1) for i in range(call("getcount", EN.EN_LINKCOUNT))]
    ground = np.array(call("getnodevalues", EN.EN_ELEVATION))
    call("openH")
    call("initH", 0)
    times, heads, flows, power = [], [], [], []
    while not times or call("nextH"):
        times.append(call("runH"))
        heads.append(call("getnodevalues", EN.EN_HEAD) - ground)
        flows.append(call("getlinkvalues", EN.EN_FLOW))
        power.append(call("getlinkvalues", EN.EN_ENERGY))
    epanet.EN_deleteproject(project)
    named = zip((nodes, links, links), (heads, flows, power), strict=True)
    return np.array(times), *(dict(zip(n, np.array(v).T, strict=True)) for n, v in named)


def energy_cost(times, kw, first_hour=0.0):
    """At the example's tariff."""
    hour = (times[:-1] / 3600 + first_hour) % 24
    price = 0.15 * np.select([hour < 7, hour < 17, hour < 21, hour < 23], [0.6, 1, 1.8, 1], 0.6)
    drawn = sum(kw[pump][:-1] for pump in ("RiverPump", "WellPump", "Booster"))
    return float(drawn * price @ np.diff(times) / 3600)
