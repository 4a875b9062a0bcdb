"""Whatever an asset is called, its name stays text in every file and on the terminal."""

import csv
import json
import os
import re
from pathlib import Path

import pytest

from dispatch.site.load import load_site
from services.cli.app import run
from services.reports.files import write_csv
from tests.dispatch.inp.test_inp_files import PUMP, TANK, renamed, saved
from tests.dispatch.riverside import run_plain

EXAMPLES = Path(__file__).parents[3] / "examples"
FORMULA, MARKUP = "=1+1", "</script><script>[/b]\x1b[2J"


def edited(example, folder, **names):
    text = (EXAMPLES / example).read_text("utf-8")
    text = re.sub(r"(?m)^(name:|tags:|  LT-|  P-101).*", "", text)
    for old, new in names.items():
        text = re.sub(rf"(?<![\w-]){old}(?![\w-])", lambda _, new=new: json.dumps(new), text)
    (folder / "site.yaml").write_text(f"{text}\nname: {json.dumps(MARKUP)}", "utf-8")
    return folder / "site.yaml"


def history(folder, *headings):
    rows = [f"2026-03-{2 + h // 24:02} {h % 24}:00,{3 + h % 2},1" for h in range(24 * 8)]
    (folder / "history.csv").write_text("\n".join([",".join(["time", *headings]), *rows]))
    return folder / "history.csv"


def village(folder):
    return edited("village.yaml", folder, tower=FORMULA, borehole=MARKUP, village="@SUM(A1)")


def houses(folder):
    head = "house,elevation_m,inhabitants,diameter_m,length_m\n"
    rows = f"{FORMULA},200,4,0.015,300\n{MARKUP},190,4,0.015,400\n"
    (folder / "houses.csv").write_text(head + rows)
    return edited("colina-verde/site.yaml", folder)


COMMANDS = {
    "plan": lambda at: [village(at), "--hours", 6],
    "backtest": lambda at: [village(at), "--days", 0.05],
    "triggers": lambda at: [village(at), "--time-limit", 0.5],
    "replay": lambda at: [village(at), history(at, f"{FORMULA}.level", f"{MARKUP}.status")],
    "forecast": lambda at: [history(at, FORMULA, MARKUP.replace("[", "{")), "--at", "2026-03-10"],
    "drought": lambda at: [
        edited("cantareira/operation.yaml", at, cantareira=FORMULA, **{"sao-paulo": MARKUP}),
        *("--months", 3),
    ],
    "rota": lambda at: [edited("catende/case-01.yaml", at, Centro=FORMULA, Oxifan=MARKUP)],
    "pressures": lambda at: [houses(at), "--weights", "residents"],
}


@pytest.mark.parametrize(
    "command",
    [pytest.param(c, marks=[pytest.mark.system] * (c == "backtest")) for c in COMMANDS],
)
def test_a_name_is_never_a_formula_or_markup(command, capfd, tmp_path):
    out = tmp_path / "out"
    assert run([command, *map(str, COMMANDS[command](tmp_path)), "--out", str(out)]) in (0, 1)
    shown = "".join(capfd.readouterr())
    assert "\x1b" not in shown and "<script>" in shown
    cells = []
    for file in out.glob("*.csv"):
        with file.open(encoding="utf-8", newline="") as rows:
            cells += [cell for row in csv.reader(rows) for cell in row]
    assert any(cell.startswith(f"'{FORMULA}") for cell in cells)
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    pages = [page.read_text("utf-8") for page in out.glob("*.html")]
    assert any("&lt;/script&gt;&lt;script&gt;" in page for page in pages)
    assert not any(re.search(r"<script>[\[{]/b", page) for page in pages)
    # Plotly draws some tags too, so a chart's text is escaped inside its JSON as well.
    drawn = r'"(name|text|hovertext|hovertemplate|ticktext)": *\[?"[^"]*\\u003cscript'
    assert not any(re.search(drawn, page) for page in pages)


def test_a_formula_cannot_hide_behind_a_semicolon(tmp_path):
    write_csv(tmp_path / "a.csv", ["a;=1+1", "-5", "P-1; -2 m"], [[-1.5, " @x", "+A1"]])
    assert (tmp_path / "a.csv").read_text() == "a;'=1+1,-5,P-1; -2 m\n-1.5,' @x,'+A1\n"


def test_init_keeps_names_as_text(tmp_path):
    network = saved(tmp_path, renamed("<script>\x1b[2J", FORMULA))
    assert run(["init", str(network), "--out", str(tmp_path)]) == 0
    site = load_site(tmp_path / "town.yaml")
    assert (list(site.tanks)[1], list(site.pumps)[2]) == (FORMULA, "<script>\x1b[2J")
    assert "\x1b" not in (tmp_path / "town.yaml").read_text()


@pytest.mark.parametrize(
    ("encoding", "pump", "folder"),
    [("cp1252", PUMP, os.fsdecode("Águas".encode("cp1252"))), ("utf-16", "Élévation", "Águas")],
    ids=["cp1252", "utf-16"],
)
def test_accents_reach_every_file_of_a_plan(capfd, tmp_path, encoding, pump, folder):
    try:
        (folder := tmp_path / folder).mkdir()
    except OSError:
        pytest.skip("this file system takes only Unicode names")
    network = saved(folder, renamed(pump).replace("\n", "\r\n"), encoding)
    network = network.rename(folder / f"{folder.name}.inp")
    options = ["--out", str(folder), "--time-limit", "0.3", "--workers", "1", "--json"]
    assert run(["plan", str(network), *options]) in (0, 1)
    assert json.loads(capfd.readouterr().out)["site"] == "águas"
    assert f"0,{pump}," in (folder / "schedule.csv").read_text("utf-8")
    assert TANK in (folder / "report.html").read_text("utf-8")
    # EPANET must open it, so the long id is still in one byte a letter.
    text = (folder / "plan.inp").read_text("cp1252" if encoding == "cp1252" else "utf-8")
    assert f"LINK {pump} " in text
    heads = run_plain(saved(tmp_path, text.replace(pump, "Booster")))[1]
    levels = json.loads((folder / "plan.json").read_bytes())["outcome"]["levels_m"]
    assert heads[TANK][-1] == pytest.approx(levels[TANK][-1], abs=0.005)
    code = run(["init", str(network), "--out", str(folder)])
    if folder.name.isprintable():
        assert load_site(folder / "águas.yaml").network == network
    else:
        assert code == 2 and "rename it" in capfd.readouterr().err


def test_a_site_that_no_route_could_reach_is_not_served(capfd, tmp_path):
    (site := tmp_path / "site.yaml").write_text(f"id: a/b\n{village(tmp_path).read_text()}")
    assert run(["serve", str(site), "--state", str(tmp_path / "state"), "--port", "0"]) == 2
    assert "cannot be part of a route" in capfd.readouterr().err
