"""Stock Pyomo, and HiGHS reading a written file, reach the same optimum as our solver."""

import json
import re
import time
from pathlib import Path

import highspy
import pytest
from pyomo.environ import Constraint, SolverFactory, Var, value
from pytest import approx

from dispatch import planner
from dispatch.evaluation.limits import Rank
from dispatch.model.build import dispatch_model
from dispatch.model.network import mass_balance_network
from dispatch.model_file import write_model
from dispatch.schedule import Schedule
from dispatch.solver.milp import Solver
from services.cli.app import run
from tests.dispatch.model.cases import history, lift, link, outage, posed, pump, solved, tank

EXAMPLES = Path(__file__).parents[2] / "examples"
CONTRACT = {"per": "day", "tiers": [{"up_to": "100 m3", "price": "2 /m3"}, {"price": "1 /m3"}]}
CASES = {
    "plain": lambda: posed(lift(), [1, 9, 2, 9]),
    "wear": lambda: posed(lift(station={"max_starts": 1, "min_run": "90 min"}), [1, 9, 2, 9, 3, 9]),
    "negative prices": lambda: posed(lift(), [-1, 3, -2, 4]),
    "falling tiers": lambda: posed(lift(sources={"well": {"contract": CONTRACT}}), [1, 9, 2, 9]),
    "short of water": lambda: posed(lift(level=1, outages=[outage("lift", 0, 3)]), [1, 2, 3, 4]),
    "a start too many": lambda: posed(
        lift(level=1, station={"max_starts": 1}),
        [4, 3, 2, 1],
        at=6,
        history={"lift": history((0, 0), (1, 1), (2, 0))},
    ),
    "nothing to pay": lambda: posed(lift(pumps={}, sources={})),
}


def read(path):
    """HiGHS, after it has solved a file."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 1e-7)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs


def test_every_variable_and_constraint_is_indexed_by_named_sets():
    problem = CASES["wear"]()
    model = dispatch_model(problem, mass_balance_network(problem)).pyomo
    assert list(model.volume.index_set().subsets()) == [model.TANKS, model.EDGES]
    assert (list(model.TANKS), list(model.PERIODS)) == (["tower"], list(range(6)))
    assert list(model.objective) == [rank.name.lower() for rank in Rank]
    for component in model.component_objects((Var, Constraint)):
        assert all(each.name.isupper() for each in component.index_set().subsets())


@pytest.mark.parametrize("case", CASES)
def test_stock_pyomo_reaches_the_same_optimum_on_every_rank(case):
    problem = CASES[case]()
    ours = Solver(problem, mass_balance_network(problem))
    ours.search(time.monotonic() + 60, gap=0, branch=True)
    violations, is_optimal = ours.least_violations(time.monotonic() + 60)
    assert is_optimal

    m = dispatch_model(problem, mass_balance_network(problem))
    for rank in Rank:
        m.activate(rank)
        SolverFactory("highs").solve(m.pyomo, options={"mip_rel_gap": 0})
        best = value(m.objective(rank))
        if rank != Rank.COST:
            assert best == approx(violations[rank], abs=1e-6)
            m.require("held", m.objective(rank).expr <= best + 1e-9, rank=rank.name.lower())
    assert value(m.pyomo.bill) == approx(ours.solution().cost, abs=1e-3)


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
@pytest.mark.parametrize("case", CASES)
def test_a_written_file_has_the_same_optimum(case, suffix, tmp_path, caplog):
    problem, path = CASES[case](), tmp_path / f"model{suffix}"
    assert write_model(problem, Schedule(), path, 60) == []
    # The file's objective includes the tie-breaks.
    assert read(path).getObjectiveValue() == approx(solved(problem).cost, rel=1e-4, abs=0.005)
    assert not caplog.records


@pytest.mark.parametrize("suffix", [".mps", ".LP"])
def test_names_are_readable_and_valid_whatever_the_assets_are_called(suffix, tmp_path):
    names = ["São João", "Sao_Joao", "Sao-Joao", "水塔", "水库", "1e5 <= x: [a]*\\", "3"]
    names += ["x" * 300, "x" * 301]
    site = {
        "sources": {"well": {}},
        "tanks": {name: tank() for name in names},
        "zones": {f"{name} z": {"demand": "50 m3/h"} for name in names},
        "pumps": {f"{name} p": pump(end=name) for name in names},
        "pipes": {f"{name} m": link(name, f"{name} z") for name in names},
    }
    problem, path = posed(site, [1, 9, 2, 9]), tmp_path / f"model{suffix}"
    write_model(problem, Schedule(), path, 60)
    highs = read(path.rename(path.with_suffix(suffix.lower())))
    assert highs.getObjectiveValue() == approx(len(names) * 30, rel=1e-3)
    columns, rows = highs.getLp().col_names_, highs.getLp().row_names_
    assert {"volume(Sao_Joao,1)", "volume(Sao_Joao.2,1)", "volume(Sao_Joao.3,1)"} <= {*columns}
    assert sum(name.startswith("volume(") for name in columns) == 5 * len(names)
    assert all(re.fullmatch(r"[A-Za-z][\w(),.]{,254}", name, re.ASCII) for name in columns + rows)


def plan(capfd, site, *options):
    code = run(["plan", str(EXAMPLES / site), *map(str, options), "--json"])
    return code, json.loads(capfd.readouterr().out)


@pytest.mark.parametrize(
    ("site", "name", "share"),
    [
        ("village.yaml", "model.lp", 0.011),
        ("cantareira/operation.yaml", "model.mps", 0.011),
        # On an .inp site the MILP is an approximation, and the plan's cost comes from EPANET.
        ("riverside.yaml", "model.mps", 0.1),
    ],
)
@pytest.mark.system
def test_the_command_writes_a_model_that_costs_what_the_plan_does(
    site, name, share, capfd, tmp_path
):
    options = ["--hours", 6, "--time-limit", 6, "--workers", 1, "--write-model", tmp_path / name]
    code, summary = plan(capfd, site, *options)
    assert code in (0, 1)
    assert summary["files"] == [str(tmp_path / name)]
    optimum = read(tmp_path / name).getObjectiveValue()
    starts = sum(cost * summary["starts"][name] for name, cost in summary["start_costs"].items())
    assert optimum == approx(summary["cost"] + starts, rel=share, abs=0.01)


@pytest.mark.parametrize(
    ("site", "name", "words"),
    [
        ("village.yaml", "model.txt", "ends in .mps or .lp"),
        ("village.yaml", "missing/model.lp", "cannot write this file"),
        ("village.yaml", "folder.lp", "cannot write this file"),
        ("catende/case-23.yaml", "model.lp", "a site with a `rota`"),
    ],
)
def test_a_model_that_cannot_be_written_is_refused_before_planning(
    site, name, words, capfd, tmp_path, monkeypatch
):
    monkeypatch.delattr(planner, "plan_with_alternative")
    (tmp_path / "folder.lp").mkdir()
    assert run(["plan", str(EXAMPLES / site), "--write-model", str(tmp_path / name)]) == 2
    assert words in " ".join(capfd.readouterr().err.split())
    assert [each.name for each in tmp_path.iterdir()] == ["folder.lp"]
