"""Whatever a parser is given, it answers soundly or refuses with a cause.

The runs are seeded and short. CLEARWELL_FUZZ=5000 tries that many fresh examples of each.
"""

import io
import json
import math
import os
import random
import re
import zipfile
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dispatch.errors import InputError
from dispatch.site.load import load_site
from dispatch.studies.pressures.load import houses_in, load_village
from dispatch.tables.cells import clock_seconds, split_time, to_number
from dispatch.tables.prices import read_prices
from dispatch.tables.table import read_table
from dispatch.tables.timeseries import read_series
from dispatch.units import UNITS, to_si
from telemetry.frames import FrameError, read_frame, split
from telemetry.twin import Twin, fold
from tests.dispatch.inp.test_inp_files import own_run
from tests.dispatch.riverside import TEXT
from tests.dispatch.tables.test_any_table import made_up, written
from tests.services.village import village

ROOT, BERLIN = Path(__file__).parents[1], ZoneInfo("Europe/Berlin")
LONG_RUN = int(os.environ.get("CLEARWELL_FUZZ", "0"))
NUMBERS = ["0", "-1", "99", "1e18", "1e300", "1e999", "1e-300", "nan", "1,5", "−5", "٣", "9" * 400]


def fuzzed(examples):
    return settings(
        max_examples=LONG_RUN or examples,
        derandomize=not LONG_RUN,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def damaged(draw, samples, scraps):
    """A sound text with a few words replaced, or put in, or taken out."""
    words = re.findall(r"[\w.]+|\n| +|.", draw(st.sampled_from(samples)))
    dice = random.Random(draw(st.integers(0, 2**32)))  # hypothesis would favour the first words
    for _ in range(draw(st.integers(1, 3))):
        at = dice.choice([at for at, word in enumerate(words) if word.strip(" ")] or [0])
        new = dice.choice([dice.choice(each) for each in (NUMBERS, scraps, scraps, words or [""])])
        new = draw(st.text(max_size=3)) if dice.random() < 0.1 else new
        words[at : at + dice.choice([0, 1, 1, 1, 3, 12])] = [new]
    return "".join(words)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "riverside.inp").write_text(TEXT)
    (folder / "houses.csv").write_text(HOUSES)
    return folder


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


HOUSES = "house,elevation_m,inhabitants,diameter (mm),length_m\n1,195.5,4,15,550\n2,200,6,15,90\n"
TABLES = [
    *(written(rng := random.Random(seed), *made_up(rng))[:400] for seed in range(8)),
    "hour,price\n" + "".join(f"{hour},0.5\n" for hour in range(24)),
    "from;to;ct/kWh\n00:00;07:00;8,5\n07:00;24:00;16\n",
    "MTU (CET/CEST),EUR/MWh\n15/01/2025 00:00 - 15/01/2025 01:00,5\n",
    "date,hour,price\n20250115,1,1\n20250115,2,1\n",
    "start,end,price\n2025-01-15T00:00Z,2025-01-15T01:00Z,1\n",
    "tag,time,value,unit,quality\nT,1736964000,1,m,192\nU,1736964000,2,L/s,0\n",
    "year,1,2,3,4,5,6,7,8,9,10,11,12\n2025" + ",1" * 12,
    HOUSES,
]
TABLE_SCRAPS = [*'\n\t;,."|-:/ eT#%[(€²\0', "", "24:00", "Bad Data", "2025-01-15", "Jan", "-9999"]
TABLE_SCRAPS += ["time", "tag", "to", "hour", "sep=", "UTC+99", "Europe/", "# encoding: gbk\n"]


def read_as_every_kind(path):
    with suppress(InputError):
        frame = read_series(path, timezone=BERLIN).without_placeholders().frame
        assert frame.index.is_unique and frame.index.is_monotonic_increasing
        assert not np.isinf(frame.to_numpy()).any()
    with suppress(InputError):
        steps = read_prices(path, timezone=BERLIN).over(datetime(2025, 1, 15, tzinfo=UTC), 3600)
        assert len(steps.times) and (np.diff(steps.times) > 0).all()
        assert np.isfinite(steps.values).all()
    with suppress(InputError):
        assert all(house.inhabitants > 0 for house in houses_in(read_table(path), 2))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@fuzzed(150)
@given(damaged(TABLES, TABLE_SCRAPS), st.sampled_from(["utf-8", "utf-16", "cp1252", "gbk"]))
def test_tables(folder, text, encoding):
    read_as_every_kind(saved(folder / "table.csv", text.encode(encoding, "replace")))


def workbook_parts():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["time", "price"], ["2025-01-15 01:00", 0.5], ["2025-01-15 02:00", True]]:
        book.active.append(row)
    book.active["B2"].number_format = "0%"
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


PARTS, SHEET = workbook_parts(), "xl/worksheets/sheet1.xml"


@fuzzed(15)
@given(damaged([PARTS[SHEET][PARTS[SHEET].index("<sheetData") :]], [*"<>sdbe", "XFD1", ""]))
def test_workbooks(folder, cells):
    with zipfile.ZipFile(folder / "table.xlsx", "w") as archive:
        for name, part in PARTS.items():
            archive.writestr(name, part.split("<sheetData")[0] + cells if name == SHEET else part)
    read_as_every_kind(folder / "table.xlsx")


@fuzzed(100)
@given(st.decimals(-(10**9), 10**9, places=2), st.sampled_from([",.", ".,", " ,", "'."]))
def test_a_number_comes_back_from_any_way_of_writing_it(number, marks):
    text = f"{number:,}".translate(str.maketrans(",.", marks))
    assert to_number(text, marks[1]) == float(number)


CELLS = ["2025-01-15T19:00:00+01:00", "15 Jan 2025 7:00 pm", "23:00 - 07:00", "-1.022,27"]
CELLS += ["0.08 EUR/kWh", "288000 L/h", "20%", "€1.5e3/m³"]


@fuzzed(200)
@given(damaged(CELLS, TABLE_SCRAPS) | st.text(max_size=12))
def test_numbers_times_and_quantities(text):
    for mark in ".,":
        with suppress(ValueError):
            assert not math.isinf(to_number(text, mark))
    for stamp in split_time(text):
        with suppress(ValueError):
            assert 0 <= clock_seconds(stamp.clock) <= 86400
    for kind in UNITS:
        with suppress(ValueError):
            assert math.isfinite(to_si(text, kind))


EXAMPLES = ["village", "riverside", "cantareira/operation", "catende/case-01", "colina-verde/site"]
SITES = [(ROOT / f"examples/{name}.yaml").read_text("utf-8") for name in EXAMPLES]
SITES += [(ROOT / "services/examples/hillside.yaml").read_text("utf-8")]
SITES = [re.sub(r"#.*|\.\./services/examples/", "", text) for text in SITES]
YAML_SCRAPS = ["[]", "{}", "null", "", "[[1]]", "{a: {}}", "&a ", "*a", "<<", ":", "\t", "\n", '"']
YAML_SCRAPS += ["!!binary ", "? ", "- ", '"\\0"', "x" * 5000, "2026-02-30", "network", "houses"]


@fuzzed(150)
@given(damaged(SITES, YAML_SCRAPS))
def test_site_files(folder, text):
    path = saved(folder / "site.yaml", text)
    try:
        assert load_village(path).houses if "restrictor" in text else load_site(path).id
    except InputError as error:
        assert error.file and error.cause


MORE = """[VALVES]
V Market Station 200 FCV 3 0
G Mill Market 200 GPV Loss 0
[CURVES]
Loss 0 0
Loss 50 2
[DEMANDS]
Mill 4 Trade
[SOURCES]
River CONCEN 1
[CONTROLS]
LINK G CLOSED AT TIME 2
[RULES]
RULE a
IF SYSTEM CLOCKTIME >= 6 AM
THEN PUMP Booster STATUS IS OPEN
ELSE VALVE V SETTING IS 2
PRIORITY 1
[TIMES]
Rule Timestep 0:05
[OPTIONS]
Trials 40
"""
NETWORK = re.sub(r";.*|\[COORD[^$]*", "", TEXT) + MORE
INP_SCRAPS = ["", '"', '""', '"a b"', "é" * 40, "x" * 300, "1:2:3:4", "[", "[END]", ";", "%s%n"]
INP_SCRAPS += ["\n", "\x0c", "~0~", "~r1~", "DISABLED", '"RULE"', "RULE", "*"]


@fuzzed(100)
@given(damaged([NETWORK], INP_SCRAPS))
def test_networks(folder, text):
    try:
        assert own_run(load_site(saved(folder / "town.inp", text))).times[-1] == 86400
    except InputError as error:
        assert error.file and "Error 200" not in error.cause


SITE = village()
READINGS = {"tower.level": 3.5, "lift.status": True, "lift.flow": {"value": 9, "quality": "bad"}}
FRAMES = [
    {"v": 1, "site": SITE.id, "time": f"2026-12-18T07:0{minute}:00Z", "readings": READINGS}
    for minute in (0, 1)
]


@fuzzed(150)
@given(damaged([json.dumps(FRAMES)], [*'"[]{},:', "null", "NaN", '"\\ud800"', "[" * 5000, ""]))
def test_frames(text):
    twin = None
    for message in split(text.encode()):
        with suppress(FrameError):
            twin, _ = fold(SITE, twin, read_frame(message, [SITE.id]))
            assert msgspec.json.decode(msgspec.json.encode(twin), type=Twin).values == twin.values
