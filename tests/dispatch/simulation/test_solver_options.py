"""A file that lets EPANET stop early is still judged on flows that balance."""

import numpy as np
import pytest

from dispatch.forecast import Forecast
from dispatch.inp.toolkit import EN, Project
from dispatch.limits import violations
from dispatch.planner import plan, pose
from dispatch.schedule import Schedule
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.export import write_inp
from dispatch.simulation.epanet.replay import replay
from dispatch.site.load import load_with_notes
from dispatch.trace import Meter
from tests.dispatch.riverside import edited, run_plain, state_of


def with_options(folder, options):
    return edited(folder, extra=f"[OPTIONS]\n{options}")


def test_a_loose_file_is_replayed_as_a_sound_one(tmp_path):
    def flows(options):
        site = with_options(tmp_path, options)
        trace = replay(pose(site, state_of(site), Forecast()), Schedule())
        assert not trace.unbalanced.any()
        return trace.flows[Meter("link", "RiverPump")]

    assert np.array_equal(flows("Accuracy 0.1"), flows("Accuracy 0.01"))


def test_the_exported_file_asks_as_much_and_the_user_is_told(tmp_path):
    site = with_options(tmp_path, "Accuracy 0.1")
    made = plan(site, state_of(site), time_limit=0)
    write_inp(site, state_of(site), made, tmp_path / "plan.inp")
    with Project(tmp_path / "plan.inp") as project:
        assert project.getoption(EN.EN_ACCURACY) == 0.01
    heads = run_plain(tmp_path / "plan.inp")[1]
    assert heads["Town"][-1] == pytest.approx(made.outcome.levels_m["Town"][-1], abs=0.005)
    assert any("Accuracy" in note for note in load_with_notes(site.network)[1])


def test_with_few_trials_the_own_controls_excuse_no_unbalanced_time(tmp_path):
    site = with_options(tmp_path, "Trials 1\nAccuracy 0.00001\nDamplimit 10")
    problem, own = run_baseline(pose(site, state_of(site), Forecast()))
    assert "unbalanced" in [each.limit for each in violations(problem, own)]
    assert any("Trials" in note for note in load_with_notes(site.network)[1])


def test_a_stricter_file_keeps_its_own_options(tmp_path):
    site = with_options(tmp_path, "Accuracy 0.00001\nTrials 500")
    write_inp(site, state_of(site), plan(site, state_of(site), time_limit=0), tmp_path / "plan.inp")
    with Project(tmp_path / "plan.inp") as project:
        assert [*map(project.getoption, (EN.EN_ACCURACY, EN.EN_TRIALS))] == [1e-5, 500]
    assert load_with_notes(site.network)[1] == []
