"""A file that lets EPANET stop early is still judged on flows that balance."""

from dataclasses import replace

import numpy as np
import pytest

from dispatch.evaluation.findings import why_unsound
from dispatch.evaluation.limits import violations
from dispatch.forecast import Forecast
from dispatch.inp.toolkit import EN, Project
from dispatch.planner import plan, pose
from dispatch.schedule import Schedule
from dispatch.simulation.epanet.baseline import run_baseline
from dispatch.simulation.epanet.export import write_inp
from dispatch.simulation.epanet.replay import replay
from dispatch.site.load import load_with_notes
from tests.dispatch.riverside import edited, run_plain, state_of


def with_options(folder, options):
    return edited(folder, extra=f"[OPTIONS]\n{options}")


def test_a_loose_file_is_run_as_written_and_its_unbalanced_steps_are_seen(tmp_path):
    site = with_options(tmp_path, "Accuracy 0.1")
    trace = replay(pose(site, state_of(site), Forecast()), Schedule())
    assert trace.unbalanced.any()  # although EPANET gives no warning
    assert trace.levels["Town"][-1] == pytest.approx(run_plain(site.network)[1]["Town"][-1])
    assert any("Accuracy" in note for note in load_with_notes(site.network)[1])


def test_more_unbalanced_time_than_under_local_control_breaks_a_limit(tmp_path):
    site = with_options(tmp_path, "Trials 40")
    problem, baseline = run_baseline(pose(site, state_of(site), Forecast()))
    worse = replace(baseline, unbalanced=np.ones_like(baseline.unbalanced))
    assert "unbalanced" in [each.limit for each in violations(problem, worse)]
    assert "no balanced flows" in why_unsound(problem, worse)


@pytest.mark.parametrize("accuracy", [1e-5, 0.05])
def test_the_exported_file_keeps_its_own_options(tmp_path, accuracy):
    site = with_options(tmp_path, f"Accuracy {accuracy}\nTrials 500")
    made = plan(site, state_of(site), time_limit=0)
    write_inp(site, state_of(site), made, tmp_path / "plan.inp")
    with Project(tmp_path / "plan.inp") as project:
        assert [*map(project.getoption, (EN.EN_ACCURACY, EN.EN_TRIALS))] == [accuracy, 500]
    heads = run_plain(tmp_path / "plan.inp")[1]
    assert heads["Town"][-1] == pytest.approx(made.outcome.levels_m["Town"][-1], abs=0.005)
