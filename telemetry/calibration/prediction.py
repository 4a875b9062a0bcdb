"""Testing a model: its levels over some hours in open loop, with the links switched as measured."""

from datetime import UTC, datetime

import numpy as np

from dispatch.forecast import Forecast
from dispatch.inp.toolkit import Project
from dispatch.problem import Problem
from dispatch.schedule import OFF, FlowOrder, Schedule, Setting, Switch, tidy
from dispatch.series import Array
from dispatch.simulation import simulate
from dispatch.site.layout import steered
from dispatch.site.schema import Site
from dispatch.state import State
from telemetry.calibration.hydraulics import LONGEST_GAP_S, ways_to_run
from telemetry.calibration.samples import Samples
from telemetry.site_model.compartments import compartments


def predicted_levels(
    site: Site, samples: Samples, forecast: Forecast | None = None
) -> dict[str, Array]:
    """What each level sensor should read at the samples' times, from the first sample's levels.

    `site` may be calibrated. A tank is left out if the readings do not tell what was done to it.
    Raises InputError if the model cannot be simulated.
    """
    times, offsets = samples.times - samples.times[0] // 1, site.calibration.offsets
    if len(times) < 2 or np.diff(times).max() > LONGEST_GAP_S:
        return {}
    first = {
        name: samples.column(f"{name}.level")[0] - offsets.get(name, 0.0) for name in site.tanks
    }
    levels = {n: t.level if np.isnan(first[n]) else float(first[n]) for n, t in site.tanks.items()}
    schedule, unknown = _as_measured(site, samples, times)
    state = State(datetime.fromtimestamp(samples.times[0] // 1, UTC), levels)
    # What really ran is known, whatever the site file says was out of service.
    available = site.model_copy(update={"outages": []})
    trace = simulate(Problem(available, state, forecast or Forecast(), round(times[-1])), schedule)
    found = {}
    for each in compartments(site).values():
        names = [tank.name for tank in each.tanks]
        is_known = not any(np.isnan(first[name]) for name in names) and not site.rations
        if is_known and not any(link.name in unknown for link, _ in each.links):
            for name in names:
                found[name] = np.interp(times, trace.times, trace.levels[name]) + offsets.get(
                    name, 0
                )
    return found


def _as_measured(site: Site, samples: Samples, times: Array) -> tuple[Schedule, set[str]]:
    """The schedule that the samples show, and the links whose state they do not show."""
    # A change took place half way between two samples, on average.
    begins = [0, *np.round((times[:-1] + times[1:]) / 2).astype(int).tolist()]
    switches, flows, unknown = {}, {}, set()
    for name, ways in _settings(site).items():
        counts = samples.running(name)
        if np.isnan(counts).any() or any(len(ways.get(int(n), ())) != 1 for n in set(counts)):
            unknown.add(name)
        else:
            told = (ways[int(count)][0] for count in counts)
            switches[name] = tidy(Switch(t, *each) for t, each in zip(begins, told, strict=True))
    links = {link.name: link for each in compartments(site).values() for link, _ in each.links}
    unknown |= {name for name, link in links.items() if not (site.network or link.is_pump)}
    for name in steered(site):
        for link in (each for each in links.values() if f"{name}.flow" in each.meters):
            for read in (samples.interpolated(meter, LONGEST_GAP_S) for meter in link.meters):
                if name not in flows and not np.isnan(read).any():
                    flows[name] = tidy(map(FlowOrder, begins, read.tolist()))
                    unknown.discard(link.name)
    return Schedule(switches, flows), unknown


def _settings(site: Site) -> dict[str, dict[int, list[Setting]]]:
    """For each switched asset and each of its statuses, the settings that this may mean."""
    if site.network:
        with Project(site.network) as project:
            return {name: {0: [OFF], 1: ways_to_run(site, project, name)} for name in site.switched}
    found = {name: {0: [OFF]} for name in site.pumps}
    for name, pump in site.pumps.items():
        for running, speed in pump.duties():
            found[name].setdefault(running, []).append(Setting(running, speed))
    return found
