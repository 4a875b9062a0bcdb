"""Plans written by hand for the village, whose tower gains or loses 0.36 m in an hour."""

from msgspec.structs import replace

from dispatch import planner
from dispatch.calibration import Calibration, PumpCorrection
from dispatch.forecast import Forecast
from dispatch.schedule import Schedule, Switch
from dispatch.search.result import SearchResult
from dispatch.simulation import simulate
from dispatch.state import Change, State
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.model_state import Learning, model_checksum
from telemetry.calibration.parameters import Parameter
from tests.services.village import at

LIFT = {"from": "well", "to": "tower", "flow": "20 L/s", "power": "10 kW"}


def told(*runs):
    """From runs in hours."""
    flips = [Switch(round(3600 * h), on) for run in runs for h, on in zip(run, (1, 0), strict=True)]
    flips = [each for each in flips if each.at_s < 86400]
    return flips if flips and not flips[0].at_s else [Switch(0, 0), *flips]


def replayed(site, schedule, hour=0, **state):
    idle = {name: [Change(at(-86400), 0)] for name in site.pumps}
    start = replace(State.initial(site, at(3600 * hour)), history=idle, **state)
    problem = planner.pose(site, start, Forecast())
    return problem, simulate(problem, schedule)


def by_hand(site, hour=0, flows=None, **runs):
    schedule = Schedule({pump: told(*each) for pump, each in runs.items()}, flows or {})
    problem, trace = replayed(site, schedule, hour)
    return planner.assess(SearchResult(problem, trace, simulate(problem, Schedule())), 0.0)


def learnt(site, pump, known=None, **factors):
    """A state that has learnt a pump's factors. Those that are `known` are identified, or all."""
    parameters = [Parameter(kind, pump) for kind in known or factors]
    identified = list(range(len(parameters)))
    learning = Learning(model=model_checksum(site), parameters=parameters, identified=identified)
    calibration = Calibration({pump: PumpCorrection(**factors)})
    return ControllerState(calibration=calibration, learning=learning)
