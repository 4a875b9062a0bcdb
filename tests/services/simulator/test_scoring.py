import pytest

from dispatch.plan import Costs, Violation
from dispatch.schedule import Schedule
from dispatch.simulation import simulate
from dispatch.state import State
from services.simulator.plant import SimulatedPlant
from services.simulator.scoring import RunScore, Scorecard, score_run, with_excuses
from tests.services.village import at, village


@pytest.mark.parametrize(
    ("start", "hours", "broken"), [(0, 6, 0), (20, 8, 0), (0, 24, 1), (20, 30, 1)]
)
def test_a_daily_limit_is_judged_on_whole_days(start, hours, broken):
    # Some 864 m³ a day leave the tank, of the 1,600 m³ asked for.
    site = village(
        tanks={"tower": {"area": "200 m2", "max_level": "8 m", "level": "4 m", "turnover": 1}}
    )
    works = SimulatedPlant(site, State.initial(site, at(start * 3600)), 0)
    problem = works.problem(hours * 3600, works.first_state)
    found = score_run(problem, simulate(problem, Schedule())).dispatched.violations
    assert [each.limit for each in found].count("turnover") == broken


@pytest.mark.parametrize(("cost", "saving"), [(100, 0.2), (80, 0), (10, None), (200, None)])
def test_no_saving_is_stated_where_the_correction_swamps_it(cost, saving):
    ours, theirs = (RunScore(c, Costs(energy=e), 0, [], []) for c, e in ((80, 80), (cost, 100)))
    assert Scorecard(ours, theirs, 1).saving == pytest.approx(saving)


def test_only_what_local_control_does_no_better_is_excused():
    def run(**amounts):
        broken = [Violation("empty", n, at(0), s, "s", f"{n} is empty") for n, s in amounts.items()]
        return RunScore(1, Costs(), 0, broken, [])

    both = Scorecard(run(less=60, more=900, alone=1), run(less=600, more=600, other=600), 1)
    ours = with_excuses(both, lambda _: False).dispatched
    assert [each.asset for each in ours.violations] == ["more", "alone"]
    assert [each.message for each in ours.excused] == [
        "less is empty; local control does no better"
    ]
