"""The pages follow the reader, and the files for programs do not."""

import json
import re
from html import unescape
from pathlib import Path

import pytest

from services.cli.app import run

EXAMPLES = Path(__file__).parents[3] / "examples"
LAKE = """
language: es
names: {town: <b>Alto</b>}
tanks: {lake: {volume: 10 hm3, max_level: 10 m, level: 10 m}}
zones: {town: {demand: 1 m3/s}}
pipes: {main: {from: lake, to: town}}
drought:
  reservoirs:
    lake: {inflow: 2 m3/s}
"""
ENGLISH = re.compile(r"\b(the|and|of|is|than|under|less|more|with|Mon|Tue)\b")
DISCLAIMER = "Esta tradução é automática e não foi revisada."


def words(page):
    """What a person sees, without the charts."""
    body = re.sub(r"(?s)<(script|style).*?</\1>", "", page.read_text("utf-8"))
    return " ".join(unescape(re.sub("<[^>]*>", " ", body)).split())


def write(folder, *arguments):
    assert run([*map(str, arguments), "--out", str(folder), "--json"]) in (0, 1)
    return folder


def test_a_timetable_is_in_portuguese_and_its_tables_are_as_in_english(tmp_path):
    rota = "rota", EXAMPLES / "catende/case-23.yaml", "--start", "2026-03-02", "--language"
    ours, english = (write(tmp_path / each, *rota, each) for each in ("pt", "en"))
    poster = words(ours / "timetable.html")
    assert all(each in poster for each in ("Bairro", "seg 02 mar", "o dia todo", DISCLAIMER))
    assert not ENGLISH.findall(poster + words(ours / "report.html"))
    assert '<html lang="pt-BR">' in (ours / "timetable.html").read_text("utf-8")
    assert "Mon 02 Mar" in words(english / "timetable.html")
    for name in ("timetable.csv", "valves.csv"):
        assert (ours / name).read_bytes() == (english / name).read_bytes()
    one, other = (json.loads((each / "rota.json").read_bytes()) for each in (ours, english))
    assert one | {"seconds": 0} == other | {"seconds": 0}


def test_the_site_file_gives_the_language_and_names_and_a_flag_the_units(tmp_path):
    (site := tmp_path / "lake.yaml").write_text(LAKE)
    out = write(tmp_path / "o", "drought", site, "--months", 2, "--units", "us")
    assert "con 22,82 MGD" in words(out / "report.html")  # 1 m³/s
    assert "<b>Alto</b>" in words(out / "report.html")
    assert "<b>Alto" not in (out / "report.html").read_text("utf-8")
    assert list(json.loads((out / "drought.json").read_bytes())["zones"]) == ["town"]


@pytest.mark.system
def test_no_english_is_left_in_the_other_reports(tmp_path):
    village, quick = EXAMPLES / "village.yaml", ("--time-limit", 3)
    for name, *arguments in [
        ("plan", village, *quick),
        ("triggers", village, *quick),
        ("backtest", village, "--days", 2, "--model-error", 1),
        ("calibrate", village, tmp_path / "backtest/history.csv"),
        ("pressures", EXAMPLES / "colina-verde/site.yaml", *quick),
    ]:
        out = write(tmp_path / name, name, *arguments, "--language", "pt", "--units", "us")
        page = words(out / "report.html")
        assert DISCLAIMER in page and not ENGLISH.findall(page), page
        assert not re.search(r"\d (m|m³|L/s)\b", page), page
