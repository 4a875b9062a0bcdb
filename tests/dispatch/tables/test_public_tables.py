"""Each public table against its own text, split by hand for that file's known form."""

import csv
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dispatch.errors import InputError
from dispatch.tables.prices import read_prices
from dispatch.tables.table import read_table
from dispatch.tables.timeseries import read_series

BERLIN = ZoneInfo("Europe/Berlin")
SYSTEMS = ["alto-tiete", "cantareira", "cotia", "guarapiranga", "rio-claro", "rio-grande"]


def raw(path, delimiter=",", skip=1):
    with path.open(encoding="latin-1", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))[skip:]


def floats(rows, comma=False):
    def number(cell):
        if cell in ("", "-", "Bad Data"):
            return np.nan
        return float(cell.replace(".", "").replace(",", ".") if comma else cell)

    return np.array([[number(cell) for cell in row] for row in rows])


def check(frame, stamps, form, values):
    times = pd.to_datetime(stamps, format=form, utc=True)
    order = np.argsort(times)
    assert_array_equal(frame.index, times[order])
    assert_array_equal(frame.to_numpy(), values[order])


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("telemetry/burst-1.csv", "%Y-%m-%d %H:%M:%S"),
        ("telemetry/burst-2.csv", "%d/%m/%Y %H:%M"),
        ("telemetry/ctown-year.csv", "%d/%m/%y %H"),
        ("telemetry/tank-and-pump.csv", "%m/%d/%Y %H:%M"),
        *((f"sao-paulo/daily-{system}.csv", "%Y-%m-%d") for system in SYSTEMS),
    ],
)
def test_plain_series(data, name, form):
    rows = raw(data / name)
    frame = read_series(data / name).frame
    check(frame, [row[0] for row in rows], form, floats(row[1:] for row in rows))


def test_a_logger_with_a_preamble(data):
    path = data / "telemetry/pressure-logger.txt"
    rows, series = raw(path, "\t", skip=3), read_series(path)
    stamps = [f"{row[1]} {row[0]}" for row in rows]
    check(series.frame, stamps, "%d.%m.%Y %H:%M:%S", floats(row[2:] for row in rows))
    assert list(series.units.values()) == ["mWS", "°C", "mS/cm", "mm"]


def test_a_historian_with_no_header(data):
    path = data / "telemetry/pi-headerless.csv"
    series, cells = read_series(path), {}
    for stamp, cell in raw(path, ";", skip=0)[:-2]:
        cells[stamp] = ["" if stamp in cells else cell]
    check(series.frame, list(cells), "%d/%m/%Y %H:%M", floats(cells.values(), comma=True))
    assert len(series.warnings) == 1


def test_long_form(data):
    path = data / "telemetry/hera-wells.csv"
    rows, frame = raw(path, ";"), read_series(path).frame
    assert frame.shape[1] == 8
    for tag in {row[0] for row in rows}:
        own = [row for row in rows if row[0] == tag]
        values = floats(([row[n] for n in (2, 3, 5, 7)] for row in own), comma=True)
        names = [tag, f"{tag}.MINIMO", f"{tag}.MASSIMO", f"{tag}.BATTUTA"]
        check(frame[names], [row[1] for row in own], "%d/%m/%Y %H:%M:%S", values)


def test_a_failed_export_is_refused_with_its_cause(data):
    with pytest.raises(InputError, match=r"no rows of numbers.*ORA-00907"):
        read_series(data / "telemetry/hera-failed-export.csv")


def test_a_year_to_a_row(data):
    path = data / "sao-paulo/cantareira-monthly-1930-2012.csv"
    rows = raw(path, ";")
    stamps = [f"{row[0]}-{month}" for row in rows for month in range(1, 13)]
    values = floats((row[1:13] for row in rows), comma=True).reshape(-1, 1)
    check(read_series(path).frame, stamps, "%Y-%m", values)


@pytest.mark.parametrize(
    ("name", "skip", "first", "step", "unit"),
    [
        ("demand/bwdf-inflow.xlsx", 1, "2020-12-31 23:00Z", "h", "L/s"),
        ("demand/bwdf-weather.xlsx", 1, "2020-12-31 23:00Z", "h", "km/h"),
        ("telemetry/hsy-pumping.xlsx", 2, "2024-11-15 00:00Z", "15min", "EUR/kWh"),
    ],
)
@pytest.mark.system
def test_workbooks(data, name, skip, first, step, unit):
    book = openpyxl.load_workbook(data / name, read_only=True)
    rows, series = list(book.active.values), read_series(data / name)
    book.close()
    assert list(series.frame) == list(rows[0][1:])
    assert_array_equal(series.frame, floats(row[1:] for row in rows[skip:]))
    assert series.frame.index.equals(pd.date_range(first, periods=len(rows) - skip, freq=step))
    assert series.units[rows[0][-1]] == unit


def check_prices(prices, year, step, per_mwh):
    start = datetime(year, 1, 1, tzinfo=BERLIN).astimezone(UTC)
    steps = prices.over(start, step * len(per_mwh))
    assert_array_equal(steps.times, start.timestamp() + step * np.arange(len(per_mwh)))
    assert_allclose(steps.values * 3.6e9, per_mwh)
    assert prices.span == (start, start + timedelta(seconds=step * len(per_mwh)))
    assert prices.currency == "EUR"


def test_smard(data):
    path = data / "prices/smard-2024.csv"
    values = floats((row[2:] for row in raw(path, ";")), comma=True)
    assert_array_equal(read_series(path, timezone=BERLIN).frame, values)
    check_prices(read_prices(path, timezone=BERLIN, column="deutschland"), 2024, 3600, values[:, 0])
    with pytest.raises(InputError, match="--price-column: 'Deutschland/Luxemburg', "):
        read_prices(path, timezone=BERLIN)
    with pytest.raises(InputError, match=r"2024-10-27 02:00.*--timezone"):
        read_prices(path, timezone=UTC, column="Belgien")


@pytest.mark.parametrize(
    ("name", "column", "year", "step"),
    [("entsoe-de-2024.csv", 1, 2024, 3600), ("entsoe-fi-2025.csv", 3, 2025, 900)],
)
def test_entsoe(data, name, column, year, step):
    path = data / "prices" / name
    values = floats([row[column]] for row in raw(path))
    check_prices(read_prices(path, timezone=UTC), year, step, values[~np.isnan(values)])


def test_a_daily_tariff(data):
    path = data / "prices/three-rate.csv"
    steps = read_prices(path, timezone=UTC).over(datetime.fromtimestamp(0, UTC), 86400)
    hours, prices = floats(raw(path)).T
    assert_allclose(steps.at(hours * 3600) * 3.6e6, prices)


def test_a_list_of_houses(data):
    path = data.parent / "papers/colina-verde-houses.csv"
    if not path.exists():
        pytest.skip("the papers' tables are not beside the public data")
    table = read_table(path)
    assert_array_equal(np.transpose(list(map(table.numbers, table.columns))), floats(raw(path)))
    assert [column.unit for column in table.columns] == ["", "m", "", "m", "m"]
