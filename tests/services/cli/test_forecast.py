import csv
import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from services.cli.app import run

ROME = ZoneInfo("Europe/Rome")
FIRST = datetime(2026, 3, 1, tzinfo=UTC)
IN_ROME = ("--timezone", "Europe/Rome")


def usual(time):
    return 20 + time.hour + 10 * (time.weekday() == 6)


def written(tmp_path, headings="North (m3/h)", cells=usual, minutes=60, days=40):
    times = [
        (FIRST + timedelta(minutes=n)).astimezone(ROME) for n in range(0, days * 1440, minutes)
    ]
    path = tmp_path / "history.csv"
    path.write_text(f"time,{headings}\n" + "".join(f"{t:%F %R},{cells(t)}\n" for t in times))
    return path


def forecast(capfd, path, at, *arguments):
    code = run(["forecast", str(path), "--at", at, *map(str, arguments), "--json"])
    return code, json.loads(capfd.readouterr().out)


@pytest.mark.parametrize("minutes", [60, 15])
def test_a_day_of_23_hours_in_the_files_own_unit(tmp_path, capfd, minutes):
    code, found = forecast(capfd, written(tmp_path, minutes=minutes), "2026-03-29", *IN_ROME)
    assert code == 0
    assert found["times"][1:3] == ["2026-03-29T01:00:00+01:00", "2026-03-29T03:00:00+02:00"]
    assert found["series"] == {"North (m3/h)": pytest.approx([30, 31, *range(33, 54), 20], abs=0.3)}


@pytest.mark.parametrize("at", ["09:00", "09:30"])
def test_nothing_from_the_start_on_is_used(tmp_path, capfd, at):
    def cells(time):
        return 500 if f"{time:%F %R}" >= "2026-03-25 09:00" else usual(time)

    honest = forecast(capfd, written(tmp_path), f"2026-03-25 {at}", *IN_ROME)
    assert forecast(capfd, written(tmp_path, cells=cells), f"2026-03-25 {at}", *IN_ROME) == honest


def test_series_with_times_of_their_own(tmp_path, capfd):
    random, path = np.random.default_rng(0), tmp_path / "long.csv"
    rows = [
        f"{FIRST + timedelta(seconds=int(second)):%F %T},{tag},{flow}\n"
        for tag, flow in (("a", 4), ("b", 9))
        for second in random.integers(60, 1500, 400).cumsum()
    ]
    path.write_text("time,tag,value\n" + "".join(rows))
    _, found = forecast(capfd, path, "2026-03-04", "--hours", 2)
    assert found["series"] == {"a": pytest.approx([4, 4]), "b": pytest.approx([9, 9])}


@pytest.mark.parametrize(
    ("holidays", "first"),
    [((), 30), (("--holidays", "none"), 20), (("--holidays", "US,2026-04-06"), 30)],
)
def test_easter_monday(tmp_path, capfd, holidays, first):
    _, found = forecast(capfd, written(tmp_path), "2026-04-06", *IN_ROME, *holidays)
    assert found["series"]["North (m3/h)"][0] == pytest.approx(first, abs=0.5)
    assert ("of IT" in found["notes"][0]) == (not holidays)


def test_columns_that_are_no_demand_are_named_and_left_out(tmp_path, capfd):
    def cells(time):
        return f"{usual(time)},{time.timestamp():.0f},{5 if time.month > 3 else ''}"

    path = written(tmp_path, "North (m3/h),Meter (m3),New (L/s)", cells)
    _, found = forecast(capfd, path, "2026-03-25", *IN_ROME)
    assert list(found["series"]) == ["North (m3/h)"]
    assert "running total" in found["notes"][1]
    assert "'New (L/s)' has no history" in found["notes"][2]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["2026-01-01"], "rows run from 2026-03-01"),
        (["25/03/2026"], "--at"),
        (["2026-03-29 02:30", *IN_ROME], "the clocks change"),
        (["2026-03-03", "--timezone", "Rome"], "Europe/Rome"),
        (["2026-03-03", "--holidays", "Italy"], "--holidays"),
        (["2026-03-03", "--hours", 0], "--hours"),
        (["2026-03-03", "--band", 90], "--band"),
        (["2026-03-03", "--column", "South"], "no column"),
    ],
)
def test_bad_input(tmp_path, capfd, arguments, words):
    code, found = forecast(capfd, written(tmp_path, days=3), *arguments)
    assert code == 2
    assert words in found["error"]


def test_the_files_keep_a_name_as_text(tmp_path, capfd):
    name, out = "=1+</script><b>x", tmp_path / "out"
    _, found = forecast(capfd, written(tmp_path, name), "2026-03-25", *IN_ROME, "--out", out)
    assert json.loads((out / "forecast.json").read_text()) == found
    wide = list(csv.reader((out / "forecast.csv").read_text().splitlines()))
    assert wide[0] == ["time", f"'{name}"]
    assert [float(row[1]) for row in wide[1:]] == found["series"][name]
    long = list(csv.DictReader((out / "bands.csv").read_text().splitlines()))
    assert len(long) == 24
    assert all(float(row["low"]) < float(row["forecast"]) < float(row["high"]) for row in long)
    assert name not in (out / "report.html").read_text()


@pytest.mark.parametrize(("at", "has_error"), [("2026-03-25", True), ("2026-04-11", False)])
def test_the_page_explains_the_error_if_it_shows_one(tmp_path, capfd, at, has_error):
    forecast(capfd, written(tmp_path), at, *IN_ROME, "--out", tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text()
    assert ("Mean error" in page) == ("The file has rows after the start" in page) == has_error


def test_the_table_for_people(tmp_path, capfd):
    assert run(["forecast", str(written(tmp_path)), "--at", "2026-03-25", *IN_ROME]) == 0
    assert ["Wed", "07:00", "27.0"] in map(str.split, capfd.readouterr().out.splitlines())
