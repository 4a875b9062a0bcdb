"""Each command that reads a table offers the options that its messages name, and they work."""

import json
import re
import shutil
from pathlib import Path
from zoneinfo import ZoneInfo

import openpyxl
import pytest
import typer

from dispatch.site.load import load_site
from dispatch.studies.drought.tables import read_record
from dispatch.studies.pressures.load import load_village
from dispatch.tables.options import TableOptions
from services.cli.app import app, run
from tests.services.village import TEXT

EXAMPLES = Path(__file__).parents[3] / "examples"
PLAIN = {"--decimal", "--sheet", "--encoding"}
DATED = PLAIN | {"--day-first", "--month-first", "--timezone", "--stamps", "--good-quality"}
PRICES = DATED | {"--price-column", "--price-unit"}


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        *((name, PRICES) for name in ("plan", "demo", "serve", "backtest", "triggers")),
        ("replay", PRICES | {flag.replace("--", "--price-") for flag in DATED}),
        ("forecast", DATED),
        ("drought", DATED | {"--inflow-unit"}),
        ("pressures", PLAIN),
        ("check", PLAIN),
    ],
)
def test_the_options_are_there(command, flags):
    options = typer.main.get_command(app).commands[command].params
    assert flags <= {flag for each in options for flag in (*each.opts, *each.secondary_opts)}


def settled(capfd, arguments, answers):
    """Run a command again and again, each time with the option that its message names."""
    for flag, *value in answers:
        assert run([*map(str, arguments), "--json"]) == 2
        assert flag in re.findall(r"--[a-z-]+", json.loads(capfd.readouterr().out)["error"])
        arguments = [*arguments, flag, *value]
    assert run([*map(str, arguments), "--json"]) == 0
    return json.loads(capfd.readouterr().out)


def two_sheets(path, rows):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(path)
    return path


@pytest.fixture
def prices(tmp_path):
    """1,500 a MWh, on the 2nd to the 4th of March."""
    rows = [[f"0{day}/03/2026 {h}:00", "1.500", "9"] for day in (2, 3, 4) for h in range(24)]
    return two_sheets(tmp_path / "prices.xlsx", [["time (MSKT)", "North", "South"], *rows])


def price_answers(prefix):
    answers = [("sheet", "data"), ("day-first",), ("timezone", "UTC"), ("decimal", ",")]
    named = [("--price-column", "north"), ("--price-unit", "EUR/MWh")]
    return [(prefix + flag, *value) for flag, *value in answers] + named


def test_prices_are_settled_one_question_after_another(capfd, prices):
    answers = [*price_answers("--"), ("--start", "2026-03-02")]
    arguments = ["plan", EXAMPLES / "village.yaml", "--prices", prices, "--time-limit", 60]
    per_m3 = 0.02 + 1.5 * 9810 * 70 / 0.75 / 3.6e6
    cost = settled(capfd, arguments, answers)["cost"]
    assert cost == pytest.approx(0.012 * 86400 * per_m3, rel=0.011)


def test_a_replay_tells_its_two_tables_apart(capfd, prices, tmp_path):
    (site := tmp_path / "site.yaml").write_text(TEXT)
    arguments = ["replay", site, tmp_path / "absent.csv", "--advise", "--prices", prices]
    for flag, *value in price_answers("--price-"):
        assert run(list(map(str, arguments))) == 2
        assert flag in capfd.readouterr().err
        arguments += [flag, *value]
    assert run(list(map(str, arguments))) == 2
    assert "absent.csv" in capfd.readouterr().err


ANSWERS = [("--encoding", "cp1251"), ("--day-first",), ("--timezone", "UTC"), ("--decimal", ",")]


def test_a_history_is_settled(capfd, tmp_path):
    rows = [f"{day:02}/03/2026 {hour}:00;1.250" for day in range(1, 10) for hour in range(24)]
    (path := tmp_path / "h.csv").write_text("\n".join(["time (MSKT);Расход", *rows]), "cp1251")
    found = settled(capfd, ["forecast", path, "--at", "2026-03-10"], ANSWERS)
    assert found["series"] == {"Расход": pytest.approx([1250] * 24)}
    (site := tmp_path / "site.yaml").write_text(TEXT + "tags: {Расход: lift.flow}", "utf-8")
    found = settled(capfd, ["replay", site, path, "--until", "2026-03-02"], ANSWERS)
    assert found["frames"] == 24


def test_inflows_are_settled(capfd, tmp_path):
    rows = [f"01/{month:02}/2001;36.000" for month in range(1, 13)]
    (path := tmp_path / "in.csv").write_text("\n".join(["date (MSKT);Приток [x]", *rows]), "cp1251")
    arguments = ["drought", EXAMPLES / "cantareira/operation.yaml", "--inflows", path]
    arguments += ["--from", "2001-01", "--months", 3, "--policy", "rule"]
    settled(capfd, arguments, [*ANSWERS, ("--inflow-unit", "M3/H")])
    site = load_site(EXAMPLES / "cantareira/operation.yaml")
    options = TableOptions(True, ",", ZoneInfo("UTC"), encoding="cp1251")
    record, _ = read_record(site, {"cantareira": path}, options, "M3/H")
    assert record["cantareira"].flows.tolist() == pytest.approx([10] * 12)


def test_an_inflow_falls_in_the_month_that_is_written_and_keeps_its_unit(tmp_path):
    rows = [
        f"2001-{month:02}-01T00:00+01:00,{q}" for month, q in ((1, 5000), (2, -9999), (3, 7000))
    ]
    (path := tmp_path / "in.csv").write_text("\n".join(["date,inflow_lps", *rows]))
    site = load_site(EXAMPLES / "cantareira/operation.yaml")
    inflow = read_record(site, {"cantareira": path}, TableOptions())[0]["cantareira"]
    assert inflow.first == 12 * 2001
    assert inflow.flows.tolist() == pytest.approx([5, float("nan"), 7], nan_ok=True)


def test_houses_are_settled(capfd, tmp_path):
    site = shutil.copy(EXAMPLES / "colina-verde/site.yaml", tmp_path)
    head = "house;ELEVATION (M);inhabitants;pipe diameter mm;length (metres)"
    rows = [f"Улица {n};200;4;15;1.200" for n in range(3)]
    (tmp_path / "houses.csv").write_text("\n".join([head, *rows]), "cp1251")
    assert settled(capfd, ["check", site], [ANSWERS[0], ANSWERS[3]])["houses"] == 3
    house = load_village(site, TableOptions(decimal=",", encoding="cp1251")).houses[0]
    assert (house.name, house.elevation, house.pipe_length) == ("Улица 0", 200, 1200)
    assert house.pipe_diameter == pytest.approx(0.015)


def test_prices_and_houses_say_that_cp1252_was_assumed(capfd, tmp_path):
    (site := tmp_path / "village.yaml").write_text(TEXT)
    rows = ["hour,preço (EUR/kWh)", *(f"{hour},0.1" for hour in range(24))]
    (prices := tmp_path / "prices.csv").write_text("\n".join(rows), "cp1252")
    assert run(["plan", str(site), "--prices", str(prices), "--hours", "2"]) == 0
    assert "in cp1252 it reads 'preço'" in capfd.readouterr().out

    folder = shutil.copytree(EXAMPLES / "colina-verde", tmp_path / "town")
    houses = folder / "houses.csv"
    houses.write_text("# Conceição\n" + houses.read_text("utf-8"), "cp1252")
    for command in (["check"], ["pressures", "--weights", "residents", "--time-limit", "0.2"]):
        run([*command, str(folder / "site.yaml")])
        assert "in cp1252 it reads 'Conceição'" in capfd.readouterr().out


def test_a_command_says_how_it_read_its_table(tmp_path, capfd):
    rows = [f"2026-01-{day:02} {hour:02}:00,{hour}" for day in range(1, 15) for hour in range(24)]
    (history := tmp_path / "flows.csv").write_text("\n".join(["HourUTC,north (L/s)", *rows]))
    arguments = ["forecast", str(history), "--at", "2026-01-14", "--stamps", "end"]
    line = (
        "Read flows.csv: 'north (L/s)' in L/s; "
        "the times under 'HourUTC' are in UTC, and end their intervals."
    )
    assert run(arguments) == 0
    assert line in capfd.readouterr().out.splitlines()
    assert run([*arguments, "--json"]) == 0
    [table] = json.loads(capfd.readouterr().out)["tables"]
    assert table["columns"] == [{"column": "north (L/s)", "unit": "L/s"}]
    assert (table["timezone"], table["stamps"], table["text"]) == ("UTC", "end", line)
