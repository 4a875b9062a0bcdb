"""An .inp file as users save it gives the result of a clean one, or an error with its line."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.inp import toolkit
from dispatch.planner import plan, pose
from dispatch.schedule import Schedule, Switch
from dispatch.series import Steps
from dispatch.simulation.epanet.districts import districts
from dispatch.simulation.epanet.export import write_inp
from dispatch.simulation.epanet.network import open_network
from dispatch.simulation.epanet.replay import replay
from dispatch.site.load import load_site, load_with_notes
from telemetry.frames import Frame
from telemetry.twin import fold
from tests.dispatch.riverside import MONDAY, TEXT, edited, energy_cost, run_plain, state_of

# 29 letters, which are 34 bytes in UTF-8.
PUMP, TANK = "Élévatoire_São_João_Conceicão", "Château"


def renamed(pump=PUMP, tank=TANK):
    text = re.sub(r"\bBooster\b", pump, TEXT).replace("Hill", tank)
    return text.replace("Riverside:", f"{tank}:")


def saved(folder, text, encoding="utf-8"):
    (folder / "town.inp").write_bytes(text.encode(encoding))
    return folder / "town.inp"


def own_run(site):
    return replay(pose(site, state_of(site), Forecast()), Schedule())


def own_cost(site):
    """What the file's own controls cost at the example's tariff."""
    trace = own_run(site)
    return energy_cost(trace.times, {n: np.append(w, 0) / 1e3 for n, w in trace.power.items()})


@pytest.fixture(scope="module")
def clean_cost(tmp_path_factory):
    times, _, _, kw = run_plain(saved(tmp_path_factory.mktemp("clean"), TEXT))
    return energy_cost(times, kw)


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        re.sub(r"\[\w+\]|HEAD|OPEN|CLOSED|LINK|Units +LPS", lambda found: found[0].lower(), TEXT),
        TEXT.replace("  ", "\t"),
        TEXT.replace("  ", " \N{NO-BREAK SPACE}"),
        TEXT.replace("[JUNCTIONS]", "[JUNCTIONS]\n; " + "a long remark " * 200),
        TEXT.replace("Mill", "nan").replace("Trade", '"Trade use"').replace("Foot", "~0~"),
        TEXT.replace("[END]", "[OPTIONS]\nHydraulics USE gone.hyd") + "\x1a",
    ],
    ids=range(8),
)
def test_a_file_costs_the_same_however_it_is_saved(tmp_path, clean_cost, text):
    assert own_cost(load_site(saved(tmp_path, text))) == pytest.approx(clean_cost, rel=1e-3)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_accents_reach_the_site_and_its_live_tags(tmp_path, encoding):
    (folder := tmp_path / "Águas São João").mkdir()
    site = load_site(saved(folder, renamed().replace("\n", "\r\n"), encoding))
    assert (list(site.tanks), list(site.pumps)[-1]) == (["Town", TANK], PUMP)
    readings = {f"{TANK}.level": 3.0, f"{PUMP}.flow": 25.0}
    twin, _ = fold(site, None, Frame(site=site.id, time=MONDAY, readings=readings))
    assert [each.value for each in twin.values.values()] == pytest.approx([3, 0.025])


def test_another_code_page_is_noted_and_can_be_named(tmp_path):
    text = renamed("Насос", "Башня")
    [note] = load_with_notes(saved(tmp_path, text, "cp1251"))[1]
    assert "cp1252 it reads 'Áàøíÿ'" in note and "; encoding: cp1251" in note
    site, notes = load_with_notes(saved(tmp_path, f"; encoding: cp1251\n{text}", "cp1251"))
    assert (list(site.tanks), notes) == (["Town", "Башня"], [])


@pytest.mark.parametrize(
    ("units", "per_lps", "is_us"),
    [
        ("GPM", 15.85032, True),
        ("MGD", 0.02282447, True),
        ("CMH", 3.6, False),
        ("MLD", 0.0864, False),
    ],
)
def test_other_units_cost_the_same(tmp_path, clean_cost, units, per_lps, is_us):
    m, mm = (1 / 0.3048, 1 / 25.4) if is_us else (1, 1)
    factors = {
        "[JUNCTIONS]": {1: m, 2: per_lps},
        "[RESERVOIRS]": {1: m},
        "[TANKS]": dict.fromkeys(range(1, 6), m),
        "[PIPES]": {3: m, 4: mm},
        "[CURVES]": {1: per_lps, 2: m},
        "[CONTROLS]": {7: m},
    }
    lines, scale = [], {}
    for words in (line.partition(";")[0].split() for line in TEXT.splitlines()):
        if words and words[0].startswith("["):
            scale = factors.get(words[0], {})
        lines.append(
            " ".join(str(float(w) * scale[n]) if n in scale else w for n, w in enumerate(words))
        )
    site = load_site(saved(tmp_path, "\n".join(lines).replace("LPS", units)))
    assert own_cost(site) == pytest.approx(clean_cost, rel=1e-3)
    assert site.tanks["Hill"].capacity == pytest.approx(np.pi * 6.5**2 * 4.6)
    assert demand(site, "Hill") == pytest.approx(13 * 0.45)
    assert plan(site, state_of(site), time_limit=0.05).baseline_cost == pytest.approx(
        clean_cost, rel=1e-3
    )


def demand(site, district):
    """In L/s, at midnight."""
    return 1000 * districts(site)[district].demand(site, MONDAY, 3600).values[0]


def test_a_rule_may_name_the_clock_with_am_and_pm(tmp_path):
    rule = (
        "[RULES]\nRULE day\nIF SYSTEM CLOCKTIME >= 6 AM\nAND SYSTEM CLOCKTIME < 1:30 pm\n"
        "THEN PIPE P6 STATUS IS CLOSED\nELSE PIPE P6 STATUS IS OPEN"
    )
    switches = own_run(edited(tmp_path, extra=rule)).schedule.switches["P6"]
    assert switches == [Switch(0, 1), Switch(6 * 3600, 0), Switch(13.5 * 3600, 1)]


def test_a_default_pattern_that_is_not_defined_means_a_constant_demand(tmp_path):
    no_pattern = (r"^(Orchard +68 +7) +Homes", r"\1")
    site = edited(tmp_path, no_pattern, extra="[OPTIONS]\nPattern Homes")
    assert demand(site, "Hill") == pytest.approx(13 * 0.45)
    site = edited(tmp_path, no_pattern, extra="[OPTIONS]\nPattern Gone")
    assert demand(site, "Hill") == pytest.approx(6 * 0.45 + 7)
    assert "pattern Gone is not defined" in load_with_notes(site.network)[1][0]


def test_demands_replace_the_junction_s_own(tmp_path):
    site = edited(tmp_path, extra="[DEMANDS]\nOrchard 2 Trade\nOrchard 1 Homes")
    assert demand(site, "Hill") == pytest.approx(6 * 0.45 + 2 * 0.5 + 1 * 0.45)


def test_a_file_with_no_units_says_how_it_is_read(tmp_path):
    [note] = load_with_notes(saved(tmp_path, TEXT.replace("Units     LPS", "")))[1]
    assert "GPM and feet" in note


RULES = "[RULES]\nRULE a\nIF SYSTEM TIME > 1\nTHEN PIPE P6 STATUS IS OPEN\nRULE a\n"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Town  58    3.2", "Town  58    3,2", "illegal numeric value 3,2 .*with a point"),
        ("Price       0.15", "Price       0,15", "illegal numeric value 0,15 .*with a point"),
        ("Timestep    1:00", "Timestep    0,5", "invalid option value .*with a point"),
        ("Well   2", "Well   −2", "illegal numeric value −2"),
        ("Well   2", "Well   nan", "illegal numeric value nan"),
        ("Well   2", "Well   1e999", "illegal numeric value 1e999"),
        ("Bridge   900 ", "Bridge   1\xa0900 ", "illegal numeric value 1.900"),
        ("P1   Works ", "P1   Usinë ", "undefined node Usinë"),
        ("Well   2", "Well   2\nRiver  10", "duplicate ID label River"),
        ("Well   2", "Well   2\n" + "é" * 32 + " 1", "an id may have 31 letters"),
        ("[STATUS]", "[STATE]", r"invalid section keyword \[STATE\]"),
        ("Town  58    3.2", "Town  58    9", "invalid lower/upper levels for tank node Town"),
        ("Works     HEAD RiverCurve", "Works", "no head curve .* RiverPump"),
        ("Foot      30", "Foot      30\nLost 1", "unconnected node with ID: Lost"),
        ("[END]", RULES + "THEN PIPE P6 STATUS IS OPEN", "mis-placed clause .* Rule a"),
        ("[END]", RULES + "IF SYSTEM TIME > 1:2:3:4", "illegal numeric value .* Rule a"),
        ("[END]", RULES[:-7] + "PRIORITY", "a value is missing"),
        ("[END]", "[SOURCES]\nRiver CONCEN", "a value is missing"),
        ("[END]", "[PIPES]\nP12 Mill Foot 100", "a value is missing"),
        ("[END]", "[CURVES]\nMany" + " 1" * 48, "only the first 40 words"),
        ("[END]", "[PATTERNS]\nHalves" + " 1" * 48 + " 0,5", "illegal numeric value 0,5"),
        ("[END]", "[TIMES]\nPattern Start 1e9", "negative or over 50 years"),
        ("[END]", "[OPTIONS]\nTrials 1e6", "Trials .* is from 1 to"),
        ("[END]", "[STATUS]\n" + "x" * 900 + " Open", "more than 100 letters"),
    ],
    ids=range(24),
)
def test_an_error_comes_with_its_line_and_its_text(tmp_path, old, new, cause):
    text = TEXT.replace(old, new)
    with pytest.raises(InputError, match=cause) as caught:
        load_site(saved(tmp_path, text))
    line = (TEXT[: TEXT.index(old)] + new).count("\n") + 1
    assert caught.value.line == line
    assert " ".join(text.split("\n")[line - 1].split())[:200] in caught.value.cause


def test_a_part_that_is_joined_to_nothing_is_named(tmp_path):
    site = edited(
        tmp_path, (r"^Works  +12.*", r"A 1 1\nB 1 1\n\g<0>"), extra="[PIPES]\nLone A B 1 100 100"
    )
    with pytest.raises(InputError, match=r"town\.inp:7: EPANET says.*no link joins junction A"):
        own_run(site)


def test_rules_are_exported_whatever_their_names(tmp_path):
    name, valve = "a_rule_whose_name_has_over_31_letters", "V Market Station 200 FCV 3 0"
    rule = f"RULE {name}\nIF SYSTEM TIME >= 8\nTHEN "
    rules = f"[RULES]\n{rule}PUMP Booster STATUS IS OPEN\n{rule}VALVE V SETTING IS 1"
    site = edited(tmp_path, extra=f"[VALVES]\n{valve}\n{rules}")
    write_inp(site, state_of(site), plan(site, state_of(site), time_limit=0.05), tmp_path / "p.inp")
    assert re.findall("THEN .*", (tmp_path / "p.inp").read_text()) == ["THEN VALVE V SETTING IS 1"]


def test_a_long_id_is_exported_in_as_few_bytes_as_epanet_needs(tmp_path):
    site = load_site(saved(tmp_path, renamed(), "utf-16"))
    write_inp(site, state_of(site), plan(site, state_of(site), time_limit=0.05), tmp_path / "p.inp")
    assert f"LINK {PUMP} ".encode("cp1252") in (tmp_path / "p.inp").read_bytes()


def test_every_public_network_is_what_plain_epanet_reads(data):
    networks = sorted((data / "networks").iterdir())
    assert networks
    for network in networks:
        _, heads, flows, _ = run_plain(network, hours=0.01)
        metres = 0.3048 if re.search(rb"(?i)units\s+GPM", network.read_bytes()) else 1
        levels = {name: tank.level for name, tank in load_site(network).tanks.items()}
        assert levels == pytest.approx({n: heads[n][0] * metres for n in levels}, abs=1e-6)
        with toolkit.Project(network) as project:
            project.openH()
            project.initH(0)
            project.runH()
            ours = dict(zip(project.links, project.getlinkvalues(toolkit.EN.EN_FLOW), strict=True))
        assert ours == {name: flow[0] for name, flow in flows.items()}


def test_a_forecast_of_districts_opens_the_file_once(tmp_path, monkeypatch):
    site, opened, read = edited(tmp_path), [], toolkit.read_inp
    problem = pose(site, state_of(site), Forecast(demands={"Hill": Steps.constant(0.01)}))
    monkeypatch.setattr(toolkit, "read_inp", lambda path: opened.append(path) or read(path))
    open_network(problem, [])
    assert opened == [site.network]


@pytest.mark.system
def test_a_decimal_comma_locale_changes_nothing(tmp_path, program, clean_cost):
    """As when a program that embeds Clearwell has called setlocale."""
    make = [program("localedef"), "-i", "de_DE", "-f", "ISO-8859-1", tmp_path / "de_DE"]
    if subprocess.run(make, capture_output=True).returncode:
        pytest.skip("the sources of locales are not installed")
    script = (
        "import locale, sys; locale.setlocale(locale.LC_ALL, '');"
        "assert locale.localeconv()['decimal_point'] == ',';"
        "from services.cli.app import run; run(sys.argv[1:])"
    )
    network = saved(tmp_path, renamed("Élévation"))
    options = ["plan", network, "--out", tmp_path / "out", "--time-limit", "3", "--workers", "1"]
    german = os.environ | {"LOCPATH": str(tmp_path), "LC_ALL": "de_DE"}
    subprocess.run([sys.executable, "-c", script, *options], env=german, check=True, timeout=120)
    made = json.loads((tmp_path / "out/plan.json").read_bytes())
    assert made["baseline_cost"] == pytest.approx(clean_cost, rel=1e-3)
    times, _, _, kw = run_plain(tmp_path / "out/plan.inp")
    cost = energy_cost(times, kw | {"Booster": kw["Élévation"]})
    assert made["cost"] == pytest.approx(cost, rel=2e-3)
