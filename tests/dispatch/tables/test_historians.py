"""Made-up readings in the layouts of real historians and dashboards."""

import pandas as pd
import pytest

from dispatch.errors import InputError
from dispatch.tables.options import TableOptions
from dispatch.tables.timeseries import read_series

TIMES = pd.date_range("2026-01-14", periods=4, freq="10min", tz="UTC")


def columns(path, **options):
    frame = read_series(path, options=TableOptions(**options)).frame
    assert frame.index.equals(TIMES)
    return frame.fillna(-1).to_dict("list")


def written(heading, row, extras=("",) * 4):
    rows = zip(range(1, 5), TIMES.to_pydatetime(), extras, strict=True)
    return "\n".join(
        [heading, *(row.format(v=v, t=t, s=int(t.timestamp()), x=x) for v, t, x in rows)]
    )


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("DataQuality", "Good", "Bad"),
        ("DATAQUALITY", "Good_LocalOverride", "Bad_NotConnected"),
        ("StatusCode", "Good", "BadCommunicationError"),
        ("StatusCode", "0", "2150694912"),
        ("Status", "0x00000000", "0x80310000"),
        ("quality", "0", "-2144272384"),
        ("OPCQuality", "192", "0"),
        ("QualityDetail", "192", "24"),
        ("dataintegrity", "192", "500"),
        ("Quality", "100", "0"),
        ("Quality", "G", "B"),
        ("Reliability", "good", "bad"),
        ("Status", "Good", "I/O Timeout"),
        ("Validity", "1", "0"),
        ("IsGood", "True", "False"),
        ("Questionable", "false", "true"),
        ("Calidad", "Buena", "Mala"),
        ("Calidad del dato", "Válido", "No válido"),
        ("Qualidade", "Boa", "Ruim"),
        ("Estado", "Sem falha", "Falha"),
    ],
)
@pytest.mark.parametrize("tag", ["", "LT1,"])
def test_values_marked_as_bad_are_gaps(saved, heading, good, bad, tag):
    head = f"TagName,TimeStamp,Value,{heading}" if tag else f"TimeStamp,LT1,{heading}"
    path = saved(written(head, tag + "{t},{v},{x}", [good, bad, good, good]))
    assert columns(path) == {"LT1": [1, -1, 3, 4]}


def test_codes_that_differ_by_historian_are_asked_for(saved):
    path = saved(written("time,flow,Quality", "{t},{v},{x}", "0100"))
    with pytest.raises(InputError, match=r"codes '0', '1'.*--good-quality"):
        read_series(path)
    assert columns(path, good_quality="0") == {"flow": [1, -1, 3, 4]}
    assert columns(path, good_quality="1") == {"flow": [-1, 2, -1, -1]}


def test_one_code_throughout_may_be_bad(saved):
    with pytest.raises(InputError, match=r"codes '24'.*--good-quality"):
        read_series(saved(written("time,flow,Quality", "{t},{v},24")))


def test_opc_codes_beside_a_historian_s_own_decide(saved):
    codes = ["0,192", "1,0", "133,192", "0,192"]
    path = saved(written("TagName,DateTime,Value,Quality,OPCQuality", "A,{t},{v},{x}", codes))
    assert columns(path) == {"A": [1, -1, 3, 4]}
    assert columns(path, good_quality="0,133") == {"A": [1, -1, 3, 4]}
    assert "bad quality: 1." in str(read_series(path).reading())


def test_a_quality_is_about_the_series_that_it_names(saved):
    codes = ["Good,Good", "Bad,Good", "Good,Bad", "Good,Good"]
    path = saved(written("time,a,b,aQuality,bQuality", "{t},{v},{v},{x}", codes))
    assert columns(path) == {"a": [1, -1, 3, 4], "b": [1, 2, -1, 4]}


@pytest.mark.parametrize("heading", ["a,a quality,b,b quality", "a,Quality,b,Quality"])
def test_a_sensor_that_is_bad_throughout_is_known_by_its_neighbours_codes(saved, heading):
    path = saved(written(f"time,{heading}", "{t},0,0,{v},192"))
    assert columns(path) == {"a": [-1] * 4, "b": [1, 2, 3, 4]}
    with pytest.raises(InputError, match=r"codes '0', '1'.*--good-quality"):
        read_series(saved(written(f"time,{heading}", "{t},0,0,{v},1")))


def test_24_pumps_are_not_the_hours_of_a_day(saved):
    pumps = [f"P{n}" for n in range(1, 25)]
    path = saved(f"date,{','.join(pumps)}\n2026-01-14{',5' * 24}\n2026-01-15{',6' * 24}")
    assert list(read_series(path).frame) == pumps


@pytest.mark.parametrize("heading", ["PumpStatus", "status", "Water quality"])
def test_a_state_or_a_measurement_is_not_a_quality(saved, heading):
    path = saved(written(f"time,flow,{heading}", "{t},{v},{x}", "0110"))
    assert columns(path) == {"flow": [1, 2, 3, 4], heading: [0, 1, 1, 0]}


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("t_stamp,flow", "{s}000,{v}"),
        ("t_stamp,flow", "{t:%a %b %d %T} UTC 2026,{v}"),
        ("name,time,value", "flow,{s}000000000,{v}"),
        (
            "#group,false,false,true,true,false,false,true,true\n#default,,,,,,,,\n"
            ",result,table,_start,_stop,_time,_value,_field,_measurement",
            ",,0,2026-01-14T00:00:00Z,2026-01-15T00:00:00Z,{t:%FT%TZ},{v},flow,water",
        ),
        (
            '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"',
            '"flow";"{t:%d.%m.%Y %T}";{v},0;1;4603600000{v},5\n"$RT_OFF$";"{t:%d.%m.%Y %T}";0;2;1',
        ),
    ],
)
def test_layouts(saved, heading, row):
    assert columns(saved(written(heading, row))) == {"flow": [1, 2, 3, 4]}


def test_a_series_is_named_by_every_column_that_tells_rows_apart(saved):
    row = ",,0,{t},{v},level,water,T1\n,,1,{t},9,flow,water,T1"
    path = saved(written(",result,table,_time,_value,_field,_measurement,sensor_id", row))
    assert columns(path) == {"T1.level": [1, 2, 3, 4], "T1.flow": [9] * 4}


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("p", ["2 kW", "0 W", "500 W", "1 MW"]), ("p (kW)", ["2000 W", "0", "500 W", "1000000 W"])],
)
def test_a_dashboard_may_choose_a_prefix_for_each_cell(saved, heading, cells):
    path = saved(written(f"Time,{heading}", "{t},{x}", cells))
    assert columns(path) == {heading: [2, 0, 0.5, 1000]}
    assert read_series(path).units == {heading: "kW"}


def test_each_tag_may_have_its_unit_in_its_cells(saved):
    path = saved(written("tag,time,value", "T,{t},{v} m\nF,{t},{v} L/s"))
    assert read_series(path).units == {"T": "m", "F": "L/s"}


@pytest.mark.parametrize(("heading", "tag"), [("Series,Time,Value", "F,"), ("Time,F", "")])
def test_of_readings_in_one_second_the_last_is_kept(saved, heading, tag):
    path = saved(written(heading, tag + "{t},{v}.01\n" + tag + "{t},{v}"))
    assert columns(path) == {"F": [1, 2, 3, 4]}
    assert "the last of each second" in read_series(path).warnings[0]


def test_two_series_in_turn_are_not_readings_in_one_second(saved):
    with pytest.raises(InputError, match="'tag' column"):
        read_series(saved(written("time,x", "{t},{v}\n{t},2{v}")))


def test_a_time_that_ends_its_interval_counts_for_the_day_before(saved):
    series = read_series(saved("date,x\n2026-02-01,1"), options=TableOptions(stamps="end"))
    assert series.closing and series.walls.iloc[0].month == 1
