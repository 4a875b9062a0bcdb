import math

import openpyxl
import pytest

from dispatch.errors import InputError
from dispatch.tables.options import TableOptions
from dispatch.tables.table import read_table


def numbers(path, name, **options):
    table = read_table(path, TableOptions(**options))
    return table.numbers(table.column(name)).tolist()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_list_keeps_its_names_units_and_lines(saved):
    text = 'Hill\n\nHouse;Elevation [m];pipe_length_m\n007;1.200,5;55\n;;\n"A;2";98;7\nTotal;;62'
    table = read_table(saved(text))
    assert [(c.name, c.unit) for c in table.columns] == [
        ("House", ""),
        ("Elevation", "m"),
        ("pipe_length", "m"),
    ]
    assert table.column("HOUSE").cells == ["007", "A;2"]
    assert table.numbers(table.column("elevation")).tolist() == [1200.5, 98]
    assert table.column("Pipe length").cells == ["55", "7"]
    assert (table.lines, table.titles) == ([4, 6], ["Hill"])


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("1.022,27", 1022.27),
        ("1,022.27", 1022.27),
        ("1\u00a0022,27", 1022.27),
        ("1'022.27", 1022.27),
        ("1.022.270", 1022270),
        (",11", 0.11),
        ("0,125", 0.125),
        ("−3,5", -3.5),
        ("1,5E-03", 0.0015),
        ("-$0.08", -0.08),
        ("2,5 bar", 2.5),
        ("８．５", 8.5),
        ("ON", 1),
        ("Closed", 0),
    ],
)
def test_numbers_as_people_write_them(saved, written, value):
    assert numbers(saved(f"id;x\n1;{written}\n"), "x") == [value]


@pytest.mark.parametrize("word", ["", "-", "Bad Data", "NaN", "inf", "#DIV/0!", "-1.#IND"])
def test_words_are_missing_values(saved, word):
    first, second = numbers(saved(f"id,x\n1,{word}\n2,5\n"), "x")
    assert math.isnan(first) and second == 5


def test_a_mark_that_could_be_either_is_settled_by_the_table_or_the_user(saved):
    assert numbers(saved("x;y\n1.234;0,5\n"), "x") == [1234]
    assert numbers(saved("x;y\n1.234;1\n2.5;1\n"), "x") == [1.234, 2.5]
    assert numbers(saved("x,y\n1.234,1\n"), "x") == [1.234]
    path = saved("x;y\n7;1\n1.234;1\n")
    with pytest.raises(InputError, match=r":3: .*'1\.234'.*--decimal"):
        numbers(path, "x")
    assert numbers(path, "x", decimal=",") == [7, 1234]
    assert numbers(path, "x", decimal=".") == [7, 1.234]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("id,x\n", ":1: has no rows"),
        ("id;x\n1;2,5\n2;3.5\n", r":3: '3\.5' is not a number where the decimal mark is ','"),
        ("id;x\n1;2\n2;1O\n", ":3: '1O' is not a number"),
        ("id;x\n1;2 m\n2;3 ft\n", ":3: '3 ft' is not a number"),
        ("id;x\n1;1e999\n", ":2: .*too large"),
        ("id,x\n1,2\n2,0,5\n", ":3: has 3 cells in a table of 2 columns"),
        ('id,x\n1,2\n2,"3\n3,4\n', ":3: has a quotation mark"),
        ("id,y\n1,2\n", "has no column 'x'; it has 'id', 'y'"),
        ("x (m),x (%)\n1,2\n", "'x' could be any of"),
        ("PK\x03\x04 cut short", "not an .xlsx workbook"),
    ],
)
def test_faults_are_named_with_their_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        numbers(saved(text), "x")


def test_a_flawed_first_row_is_not_taken_for_the_header(saved):
    table = read_table(saved("hour,price\nO,0.5\n1,0.5\n2,0.5\n"))
    with pytest.raises(InputError, match=":2: 'hour' needs a number, and has 'O'"):
        table.numbers(table.column("hour"), required=True)


def test_a_workbook_s_numbers_are_never_in_doubt(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Notes=[["Read me"]], Data=[["id", "x"], [1, 1.234]])
    assert numbers(path, "x") == numbers(path, "x", decimal=",") == [1.234]


def test_a_percent_cell_counts_as_it_is_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in [["id", "x (%)", "y (%)"], [1, 0.555, 55.5]]:
        book.active.append(row)
    book.active["B2"].number_format, book.active["C2"].number_format = "0.0%", '0.0"%"'
    book.save(path := tmp_path / "a.xlsx")
    assert numbers(path, "x") == numbers(path, "y") == [55.5]


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("Flow L/s", "Flow", "L/s"),
        ("INFLOW IN M3/S", "INFLOW", "m3/s"),
        ("Inflow in Ml/d", "Inflow", "ML/d"),
        ("flow_m3h", "flow", "m3/h"),
        ("flow_m3_per_hr", "flow", "m3/h"),
        ("flow_gpm", "flow", "gpm"),
        ("inflow_hm3_month", "inflow", "hm3/month"),
        ("Vazão, m³ s-1", "Vazão", "m3/s"),
        ("Level (feet)", "Level", "feet"),
        ("Level %", "Level", "%"),
        ("Tank M", "Tank M", ""),
        ("Flow meter", "Flow meter", ""),
        ("P1 kW", "P1 kW", ""),
        ("dose mL/h", "dose mL/h", ""),
    ],
)
def test_a_unit_needs_no_brackets(saved, heading, name, unit):
    column = read_table(saved(f"id;{heading}\n1;2\n")).columns[1]
    assert (column.name, column.unit) == (name, unit)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Уровень", "cp1251"), ("水塔", "gbk"), ("配水池", "cp932")]
)
def test_another_code_page_is_asked_for(saved, name, encoding):
    path = saved(f"id;{name}\n1;2\n", encoding)
    with pytest.raises(InputError, match=r"cp1252.*--encoding"):
        read_table(path)
    assert numbers(path, name, encoding=encoding) == [2]
    with pytest.raises(InputError, match="'rot13' is not a code page"):
        numbers(path, name, encoding="rot13")


def test_an_assumed_code_page_is_named(saved):
    [warning] = read_table(saved("id;Wieża\n1;2\n", "cp1250")).warnings
    assert "in cp1252 it reads 'Wie¿a'" in warning
    assert not read_table(saved("id;Wieża\n1;2\n")).warnings


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", North=[["x"], [1]], South=[["x"], [2]])
    with pytest.raises(InputError, match="'North', 'South'; choose with --sheet"):
        read_table(path)
    assert numbers(path, "x", sheet="south") == [2]
