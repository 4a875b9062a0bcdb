from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from dispatch.errors import InputError
from dispatch.tables.options import TableOptions
from dispatch.tables.timeseries import read_series

BERLIN = ZoneInfo("Europe/Berlin")


def times(series):
    return [f"{moment:%Y-%m-%d %H:%M}" for moment in series.frame.index]


def columns(series):
    return series.frame.fillna(-1).to_dict("list")


@pytest.mark.parametrize(
    "stamp",
    [
        "2025-01-15 19:00",
        "2025/1/15 19:00:00.000",
        "2025-01-15T18:00:00Z",
        "2025-01-15T15:00:00-03:00",
        "2025-01-15 20:00 +0200",
        "15.01.2025 19:00 (CET)",
        "15.01.25 19.00",
        "15/01/2025 19",
        "1/15/2025 7:00 PM",
        "15-Jan-25 19:00:00",
        "15 janvier 2025 19h00",
        '"Wed, Jan 15, 2025 7:00 pm"',
        "15.01.2025 19:00 - 15.01.2025 20:00",
        "2025-01-15 19:00 - 20:00",
        "2025-01-15T18:00Z/2025-01-15T19:00Z",
        "202501151900",
        "1736964000",
        "1736964000000",
        "45672.7916666667",
    ],
)
def test_forms_of_a_time(saved, stamp):
    series = read_series(saved(f"time;x\n{stamp};1\n"), timezone=BERLIN)
    assert list(series.frame.index) == [pd.Timestamp("2025-01-15 18:00", tz="UTC")]


@pytest.mark.parametrize(
    "text",
    [
        "Time,Date,x\n23:00,2025-01-15,1\n00:00,2025-01-16,2",
        "date,hour,x\n2025-01-15,23,1\n2025-01-15,24,2",
        "year,month,day,hour,x\n2025,1,15,23,1\n2025,1,16,0,2",
        "Date;Start;End;x\n15.01.2025;23:00;00:00;1\n15.01.2025;24:00;01:00;2",
        "Date,Time,AM/PM,x\n2025-01-15,11:00,PM,1\n2025-01-16,12:00,AM,2",
        "Date,Time,x\n2025-01-15,2300,1\n2025-01-16,0000,2",
        "Date,Time,x\n2025-01-16,00:00+01:00,1\n2025-01-16,01:00+01:00,2",
        "time,tz,x\n2025-01-15 18:00,EST,1\n2025-01-15 20:00,EDT,2",
        "date,hour,minute,offset,x\n2025-01-16,4,30,+05:30,1\n2025-01-16,5,30,+05:30,2",
        "time,x\n,m\ndescription,north tank\n2025-01-15 23:00,1\n2025-01-16 00:00,2",
        "date time x\n2025-01-15   23:00  1\n2025-01-16   00:00  2",
        "sep=;\ntime;x\n2025-01-16 00:00;2\n2025-01-15 23:00;1\nSource: the works",
        "time,x\n2025-01-15 23:00,1\ntime,x\n2025-01-15 23:00,1\n2025-01-16 00:00,2",
        "Site,North\nUnit,m3/h\ntime,x\n2025-01-15 23:00,1\n2025-01-16 00:00,2",
        "TIMESTAMP,x\nTS,m\n,Avg\n2025-01-15 23:00,1\n2025-01-16 00:00,2",
        "# time,x\n2025-01-15 23:00,1\n# restarted\n2025-01-16 00:00,2",
    ],
)
def test_layouts(saved, text):
    series = read_series(saved(text))
    assert times(series) == ["2025-01-15 23:00", "2025-01-16 00:00"]
    assert columns(series) == {"x": [1, 2]}


def test_headings_may_be_numbers(saved):
    assert columns(read_series(saved("time,9,10\n2025-01-15,1,2"))) == {"9": [1], "10": [2]}


def test_an_interval_with_no_spaces_is_not_an_offset(saved):
    rows = "".join(f"2025-01-15 0{hour}:00-0{hour + 1}:00,1\n" for hour in range(3))
    series = read_series(saved(rows))
    assert times(series) == ["2025-01-15 00:00", "2025-01-15 01:00", "2025-01-15 02:00"]
    assert series.lengths.tolist() == [3600] * 3


def test_a_daily_running_time_is_not_a_time_of_day(saved):
    series = read_series(saved("date,ran,x\n2025-01-15,05:30,1\n2025-01-16,06:10,2"))
    assert times(series) == ["2025-01-15 00:00", "2025-01-16 00:00"]


def test_day_or_month_first_is_never_guessed(saved):
    path = saved("time,x\n01/01/2024,1\n01/02/2024,2\n")
    with pytest.raises(InputError, match=r":3: '01/02/2024'.*--day-first or --month-first"):
        read_series(path)
    assert times(read_series(path, options=TableOptions(day_first=True)))[1][:10] == "2024-02-01"
    assert times(read_series(path, options=TableOptions(day_first=False)))[1][:10] == "2024-01-02"


@pytest.mark.parametrize(
    ("text", "day"),
    [
        ("time,x\n01/02/2024,1\n13/02/2024,1", "2024-02-01"),
        ("time,x\n01/02/2024,1\n01/13/2024,1", "2024-01-02"),
        ("time (MM/DD/YYYY),x\n01/02/2024,1", "2024-01-02"),
        ("time,x\n01.02.2024,1", "2024-02-01"),
        ("time,x\n01/02/2024 23:00 - 02/02/2024 00:00,1", "2024-02-01"),
    ],
)
def test_the_table_may_settle_the_order(saved, text, day):
    assert times(read_series(saved(text)))[0][:10] == day


@pytest.mark.parametrize(
    ("heading", "hour"),
    [
        ("time", "07"),
        ("time_utc", "12"),
        ("Time (UTC+1)", "11"),
        ("mtu (cet/cest)", "10"),
        ("Time [Europe/Helsinki]", "09"),
        ("Time zone: UTC\nDate/Time", "12"),
    ],
)
def test_a_stated_zone_comes_before_the_user_s(saved, heading, hour):
    options = TableOptions(timezone=ZoneInfo("Asia/Karachi"))
    series = read_series(saved(f"{heading},x\n2025-07-15 12:00,1"), options=options)
    assert times(series) == [f"2025-07-15 {hour}:00"]


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [0, 1, 3, 2, 4, 5]])
def test_the_repeated_hour_is_two_hours(saved, order):
    clocks = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    rows = "".join(f"2024-10-27 {clocks[n]},{n}\n" for n in order)
    series = read_series(saved("time,x\n" + rows), timezone=BERLIN)
    assert series.frame.index.equals(pd.date_range("2024-10-26 23:30Z", periods=6, freq="30min"))
    assert columns(series) == {"x": [0, 1, 2, 3, 4, 5]}


def test_the_skipped_hour_may_be_an_empty_row_but_not_a_value(saved):
    text = "time,x\n2024-03-31 01:00,1\n2024-03-31 02:00,{}\n2024-03-31 03:00,3"
    series = read_series(saved(text.format("")), timezone=BERLIN)
    assert times(series) == ["2024-03-31 00:00", "2024-03-31 01:00"]
    with pytest.raises(InputError, match=r":3: .* skip 2024-03-31 02:00.*--timezone"):
        read_series(saved(text.format(2)), timezone=BERLIN)


def test_a_date_stands_where_the_clocks_skip_midnight(saved):
    series = read_series(saved("date,x\n2014-10-19,1"), timezone=ZoneInfo("America/Sao_Paulo"))
    assert times(series) == ["2014-10-19 03:00"]


def test_long_form_with_units_quality_and_a_repeated_hour(saved):
    text = """Tag;Time;Value;Unit;Quality
        T1;27.10.2024 02:00;1,5;m;Good
        total;27.10.2024 02:00;30;L/s;Bad
        T1;27.10.2024 02:00;1,6;m;Good
        total;27.10.2024 02:00;40;L/s;Good"""
    series = read_series(saved(text), timezone=BERLIN)
    assert times(series) == ["2024-10-27 00:00", "2024-10-27 01:00"]
    assert columns(series) == {"T1": [1.5, 1.6], "total": [-1, 40]}
    assert series.units == {"T1": "m", "total": "L/s"}


def test_long_form_with_several_values_a_row(saved):
    series = read_series(saved("time,tank,level,flow\n2025-01-15,A,1,2\n2025-01-15,B,3,4"))
    assert columns(series) == {"A.level": [1], "A.flow": [2], "B.level": [3], "B.flow": [4]}
    assert series.find("b level") == "B.level"


def test_quality_in_wide_form_speaks_for_the_value_before_it(saved):
    series = read_series(saved("time,a,a quality,b\n2025-01-15,1,Bad,2\n2025-01-16,3,Good,4"))
    assert columns(series) == {"a": [-1, 3], "b": [2, 4]}


def test_a_year_to_a_row(saved):
    months = "Jan;Feb;Mär;Apr;Mai;Jun;Jul;Aug;Sep;Okt;Nov;Dez"
    rows = [f"{2000 + y};" + ";".join(str(12 * y + m) for m in range(12)) + ";99" for y in (0, 1)]
    series = read_series(saved("\n".join(["Zufluss (m³/s)", f"Jahr;{months};Mittel", *rows])))
    assert series.frame.index.equals(pd.date_range("2000-01-01", periods=24, freq="MS", tz="UTC"))
    assert columns(series) == {"value": list(range(24))}
    assert series.units == {"value": "m³/s"}


def test_a_year_to_a_row_may_follow_a_station_s_name(saved):
    text = "station,year,1,2,3,4,5,6,7,8,9,10,11,12\nRio,2001.0," + ",".join(map(str, range(12)))
    series = read_series(saved(text))
    assert (times(series)[1], columns(series)) == ("2001-02-01 00:00", {"value": list(range(12))})


@pytest.mark.parametrize(
    ("head", "unit"),
    [
        ("Unit: m3/h\ntime,flow", "m3/h"),
        ("Flow in m3/h\ntime,flow", "m3/h"),
        ("Tag,FT1\nUnit,m3/h\ntime,flow", "m3/h"),
        ("time,flow (1000 m3/d)", "1000 m3/d"),
        ("time,flow_1000m3_d", "1000m3_d"),
        ("Main 300 mm\ntime,flow", ""),
    ],
)
def test_a_unit_may_stand_above_the_heading_and_keeps_its_factor(saved, head, unit):
    assert list(read_series(saved(f"{head}\n2025-01-15,1\n2025-01-16,2")).units.values()) == [unit]


def test_bad_is_a_quality_but_may_begin_a_name(saved):
    rows = "Bad Ems,2025-01-15,1,No fault\nBaden,2025-01-15,2,Good\nBaden,2025-01-16,0,Comm Fail"
    series = read_series(saved(f"tag,time,value,status\n{rows}"))
    assert columns(series) == {"Bad Ems": [1, -1], "Baden": [2, -1]}


def test_opc_quality_codes_mark_bad_values(saved):
    text = "tag,time,value,quality\nT,2025-01-15,1,192\nT,2025-01-16,0,24\nT,2025-01-17,3,64"
    assert columns(read_series(saved(text))) == {"T": [1, -1, 3]}


def test_placeholders_are_missing_unless_real_values_lie_near(saved):
    path = saved("time,a,b\n2025-01-15,-9999,-999\n2025-01-16,-3,-850")
    series = read_series(path).without_placeholders()
    assert columns(series) == {"a": [-1, -3], "b": [-999, -850]}
    assert len(series.warnings) == 1


def test_a_rare_clash_is_left_out_with_a_warning(saved):
    rows = [f"{moment},1" for moment in pd.date_range("2025-01-15", periods=200, freq="h")]
    series = read_series(saved("\n".join(["time,x", *rows, "2025-01-15 05:00,2"])))
    assert np.flatnonzero(series.frame["x"].isna()).tolist() == [5]
    assert "two values for 2025-01-15 05:00" in series.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,x\n2024-10-27 02:00,1\n2024-10-27 02:00,2", "two values .*--timezone"),
        ("time,x\n2024-10-15 02:00,1\n2024-10-15 02:00,2", "two values .*'tag' column"),
        ("time,x\n2025-02-28,1\n2025-02-30,1", ":3: '2025-02-30' is not a date"),
        ("time,x\n2025-02-28,1\nsoon,1\n2025-03-02,1", ":3: 'soon' is not a date"),
        ("time,x\n2025-02-28 25:00,1", ":2: '25:00' is not a time"),
        ("time,x\n2025-02-28 07:00 XYZ,1", ":2: 'XYZ' is not a known time zone"),
        ("time (IST),x\n2025-02-28 07:00,1", "'IST' .*--timezone"),
        ("time,x\n13/01/2025,1\n01/14/2025,1", ":3: .* with the day first"),
        ("time,x\n24-01-15,1\n24-01-16,1", "year first"),
        ("t1,a,t2,b\n2025-01-15,1,2025-01-16,2", "its own times for each series"),
        ("tag,time,value,unit\nA,2025-01-15,1,m\nA,2025-01-16,1,ft", ":3: .*both 'ft', 'm'"),
        ("a,b\n1,2", "no column of dates"),
    ],
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_series(saved(text))


def test_a_series_named_like_a_column_of_tags_stays_a_series(tmp_path):
    rows = [f"2025-01-15 0{hour}:00,{hour % 2}.5,{hour}" for hour in range(4)]
    (file := tmp_path / "wide.csv").write_text("\n".join(["time,station,north", *rows]))
    found = read_series(file).frame.to_dict("list")
    assert found == {"station": [0.5, 1.5, 0.5, 1.5], "north": [0, 1, 2, 3]}
