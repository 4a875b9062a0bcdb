"""What a calibration changes in the flow and the power of pumps that have no meter.

The twin counts such pumps by the ratings of the site's file. The baseline runs the calibrated
pumps, so the real day must be counted with them too.
"""

from collections.abc import Collection, Mapping
from typing import Literal

import numpy as np

from dispatch.series import Array, Steps
from dispatch.site.schema import Site, per_site
from services.dispatcher.ledger import RatedDuties
from telemetry.estimation.pumps import StatusChanges
from telemetry.site_model.ratings import ratings
from telemetry.twin import Twin


@per_site
def rated_duties(site: Site) -> RatedDuties:
    return {
        name: {running: (flow, rating.powers[running]) for running, flow in rating.flows.items()}
        for name, rating in ratings(site).items()
        if name in site.pumps
    }


def rated_duty(duties: dict[int, tuple[float, float]], running: int) -> tuple[float, float]:
    """The flow and the power for the nearest number of running pumps that is rated."""
    return duties[min(duties, key=lambda known: abs(known - running))]


def corrections(
    site: Site, twin: Twin, learnt: RatedDuties, quantity: Literal["flow", "power"], edges: Array
) -> dict[str, Array]:
    """By pump, the mean that must be added to the twin's figure between each two `edges`."""
    # The twin also scales a rated flow by its own estimate of the pump.
    ratios = {n: each.value for n, each in twin.estimator.ratios.items() if quantity == "flow"}
    pumps = [name for name in site.pumps if f"{name}.{quantity}" not in twin.values]
    return rating_errors(site, twin.history, pumps, learnt, quantity, edges, ratios)


def rating_errors(
    site: Site,
    history: Mapping[str, StatusChanges],
    pumps: Collection[str],
    learnt: RatedDuties,
    quantity: Literal["flow", "power"],
    edges: Array,
    ratios: Mapping[str, float],
) -> dict[str, Array]:
    """The same for `pumps` that switched as in `history`, and were counted times `ratios`."""
    found, stated, place = {}, rated_duties(site), ("flow", "power").index(quantity)
    learnt = learnt or stated
    for name in learnt.keys() & stated.keys() & history.keys() & set(pumps):
        mates = (mate for mate in ratings(site)[name].station if mate in history)
        statuses = {mate: Steps(*np.array(history[mate], float).T) for mate in mates}
        times = np.unique(np.concatenate([each.times for each in statuses.values()]))
        counts = np.sum([each.at(times) for each in statuses.values()], axis=0)
        real, counted = (
            np.array([rated_duty(each[name], count)[place] for count in counts])
            for each in (learnt, stated)
        )
        more = real - counted * ratios.get(name, 1.0)
        found[name] = Steps(times, np.where(statuses[name].at(times), more, 0.0)).means(edges)
    return found
