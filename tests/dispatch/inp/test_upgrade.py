"""Lines that EPANET 2.3 refuses or misreads. The energies are those of EPANET 2.2."""

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.inp.toolkit import Project
from dispatch.planner import plan
from dispatch.simulation.epanet.export import write_inp
from dispatch.site.load import load_site, load_with_notes
from tests.dispatch.inp.test_inp_files import own_run
from tests.dispatch.inp.village import NETWORKS, village
from tests.dispatch.riverside import run_plain, state_of


def kwh(path):
    trace = own_run(load_site(path))
    return float(trace.power["Lift"] @ np.diff(trace.times) / 3.6e6)


@pytest.mark.parametrize("name", ["empty-quotes", "old-pump-line"])
def test_a_file_that_epanet_2_2_runs_is_read(name):
    assert kwh(NETWORKS / f"{name}.inp") == pytest.approx(356.7, abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("HEAD C1", "28", 372.76),
        ("HEAD C1", "POWER 20.8796", 372.76),
        ("HEAD C1", "70 56 50 30 80", 355.66),
        ("HEAD C1", "70 56 50 30 80 95", 355.66),
        ("HEAD C1", 'HEAD C1 PATTERN ""', 356.69),
        ("HEAD C1", 'HEAD C1 SPEED ""', 347.76),
        ("J1 10 0", 'J1 10 ""', 356.69),
        ("20 day", '20 ""', 365.83),
        ("Well 10", 'Well 10 ""', 356.69),
        ("6 20 0", '6 20 0 ""', 356.69),
        ("6 20 0", '6 20 0 "" YES', 356.69),
        ("300 120 0 Open", '300 120 "" Open', 356.69),
        ("0.7 0.6", '0.7 ""', 337.74),
        ("[END]", '[DEMANDS]\nJ2 20 "" ;homes', 365.83),
        ("[END]", '[SOURCES]\nWell CONCEN 1 ""\n[TAGS]\nNODE J1 ""', 356.69),
        ("[END]", '[ENERGY]\nPUMP Lift PATTERN ""\nPUMP Lift PRICE ""', 356.69),
        ("[END]", '[OPTIONS]\nQuality ""\nUnbalanced Continue ""\nMap ""', 356.69),
        ("[END]", '[CONTROLS]\nLINK Lift OPEN AT TIME 5 ""', 351.10),
    ],
)
def test_old_pump_lines_and_empty_quotes_mean_what_they_did(tmp_path, old, new, expected):
    assert kwh(village(tmp_path, old, new)) == pytest.approx(expected, abs=0.2)


def test_a_metric_power_runs_as_in_epanet_2_3_and_the_user_is_told(tmp_path):
    path = village(tmp_path, "HEAD C1", "POWER 28")
    times, _, _, kw = run_plain(path)
    assert kw["Lift"].max() == pytest.approx(28 * 1.341 / 0.75, rel=1e-3)
    assert kwh(path) == pytest.approx(kw["Lift"][:-1] @ np.diff(times) / 3600, rel=2e-3)
    assert "pump Lift at 1.34 times its POWER" in load_with_notes(path)[1][0]


def test_empty_quotes_take_a_pattern_back(tmp_path):
    prices = '[ENERGY]\nGlobal Price 0.1\nGlobal Pattern day\nGlobal Pattern ""'
    default = '[PATTERNS]\n1 2\n[OPTIONS]\nPattern ""'
    path = village(tmp_path, "20 day", "20", f"{prices}\n{default}")
    site, notes = load_with_notes(path)
    assert (site.tariffs["flat"].pattern, notes) == (None, [])
    assert kwh(path) == pytest.approx(365.83, abs=0.2)


def test_a_line_of_48_multipliers_is_read():
    with Project(NETWORKS / "long-pattern-line.inp") as project:
        assert project.pattern(1) == [0.5] * 12 + [1.3] * 30 + [0.6] * 6


def test_lines_keep_their_numbers_after_a_long_one(tmp_path):
    path = village(tmp_path, extra="[PATTERNS]\nlong" + " 1" * 500 + "\n[JUNCTIONS]\nLost 1")
    with pytest.raises(InputError, match="unconnected node with ID: Lost") as caught:
        load_site(path)
    assert path.read_text().split("\n")[caught.value.line - 1] == "Lost 1"


@pytest.mark.parametrize("values", ["56 50 3", "56 50 SPEED 1", "56 0", "50 56 50 30 80", "0"])
def test_an_old_pump_line_that_never_ran_is_refused(tmp_path, values):
    with pytest.raises(InputError, match=f"village.inp:19: .*: Lift Well J1 {values}"):
        load_site(village(tmp_path, "HEAD C1", values))


@pytest.mark.parametrize("pump", ["28", "56 50", "70 56 50 30 80"])
def test_plan_inp_means_the_same_to_plain_epanet_and_to_us(tmp_path, pump):
    year = [round(1 + n / 1e4, 4) for n in range(8760)]
    extra = [
        f"[PATTERNS]\nyear {' '.join(map(str, year))} ; {'remark ' * 300}",
        f'[DEMANDS]\nJ1 1 year ; {"remark " * 300}\nJ1 1 ""',
        f"[REPORT]\nNodes {'J1 J2 ' * 40}",
        f"[TITLE]\n{'a [title] ' * 300}",
        '[ENERGY]\nGlobal Pattern ""',
    ]
    site = load_site(village(tmp_path, "HEAD C1", pump, "\n".join(extra)))
    made, exported = plan(site, state_of(site), time_limit=0.05), tmp_path / "plan.inp"
    write_inp(site, state_of(site), made, exported)
    planned = made.outcome.energy_kwh
    times, _, _, kw = run_plain(exported)
    assert kw["Lift"][:-1] @ np.diff(times) / 3600 == pytest.approx(planned, rel=2e-3)
    assert kwh(exported) == pytest.approx(planned, rel=2e-3)
    with Project(exported) as project:
        assert project.pattern(project.getpatternindex("year")) == year
