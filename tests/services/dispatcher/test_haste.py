from msgspec.structs import replace

from dispatch.plan import Cause
from dispatch.schedule import Schedule
from dispatch.state import State
from services.dispatcher.decision import Job
from services.dispatcher.haste import limit_for, was_hurried
from tests.services.village import START, plan_of, village


def test_only_a_trip_cuts_a_solve_short_and_only_a_long_one_needs_a_second_look():
    trip, timer = (
        Job(village(), State(START, {"tower": 4.0}), [Cause(kind, "lift", "")])
        for kind in ("pump_trip", "timer")
    )
    assert [limit_for(trip, usual) for usual in (0.2, 10, 120)] == [0.2, 0.5, 3]
    assert limit_for(timer, 10) == 10
    quick, slow = (replace(plan_of(0, Schedule()), seconds=s) for s in (0.1, 0.6))
    assert was_hurried(trip, slow, 10)
    assert not was_hurried(trip, quick, 10) and not was_hurried(timer, slow, 10)
