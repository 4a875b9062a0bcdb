"""The limits of docs/tables.md on files and options, at their real size where that is cheap."""

import os
import zipfile
from pathlib import Path

import openpyxl
import pytest

from dispatch import text_files
from dispatch.errors import InputError
from dispatch.site.load import load_site
from dispatch.tables import sheets
from dispatch.tables.table import read_table
from dispatch.tables.timeseries import read_series
from services.cli.app import run
from tests.dispatch.riverside import TEXT
from tests.services import village

EXAMPLES = Path(__file__).parents[1] / "examples"
needs_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")


@pytest.mark.parametrize(
    ("name", "read", "megabytes"),
    [("a.csv", read_table, 100), ("a.inp", load_site, 100), ("a.yaml", load_site, 5)],
)
def test_a_file_that_is_too_large(tmp_path, name, read, megabytes):
    with (tmp_path / name).open("wb") as file:
        file.truncate(megabytes * 10**6 + 1)
    with pytest.raises(InputError, match=f"limit of {megabytes} MB"):
        read(tmp_path / name)


@needs_pipes
def test_a_device_or_a_pipe_that_never_ends(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="limit of 5 MB"):
        load_site("/dev/zero")
    monkeypatch.setattr(text_files, "MAX_WAIT_S", 0.05)
    os.mkfifo(pipe := tmp_path / "a.inp")
    with pytest.raises(InputError, match="did not end in"):
        read_table(pipe)
    with pytest.raises(InputError, match="is a pipe or a device"):
        load_site(pipe)
    pipe.write_bytes(b"")  # lets the reader go


@needs_pipes
def test_a_pipe_that_ends_is_read():
    out, into = os.pipe()
    os.write(into, b"id,x\n1,2\n")
    os.close(into)
    assert read_table(f"/dev/fd/{out}").column("x").cells == ["2"]
    os.close(out)


@pytest.mark.parametrize(
    ("line", "count", "limit"),
    [
        ("\n", 5_000_001, "5,000,000 rows"),
        ("1," * 20_000 + "1\n", 2, "20,000 columns"),
        ("1" + "," * 9_999 + "\n", 2_001, "20,000,000 cells"),
        ("1 " * 20_001 + "\n", 1, "20,000 columns"),
    ],
    ids=["rows", "columns", "cells", "spaces"],
)
def test_a_table_that_is_too_large(tmp_path, line, count, limit):
    (tmp_path / "a.csv").write_text(line * count)
    with pytest.raises(InputError, match=f"limit of {limit}"):
        read_table(tmp_path / "a.csv")


def test_too_many_series(tmp_path):
    head = "tag,time," + ",".join(f"x{n}" for n in range(250))
    body = [f"T{n},2025-01-15" + ",1" * 250 for n in range(201)]
    (tmp_path / "a.csv").write_text("\n".join([head, *body]))
    with pytest.raises(InputError, match="50,250 series, more than the limit of 50,000"):
        read_series(tmp_path / "a.csv")


def test_a_workbook_that_unpacks_hugely(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "")
        archive.filelist[0].file_size = 500_000_001  # no more is ever unpacked than is stated
    with pytest.raises(InputError, match="unpacks to more than the limit of 500 MB"):
        read_table(tmp_path / "a.xlsx")


def test_the_sheets_of_a_workbook_share_one_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_CELLS", 10)
    book = openpyxl.Workbook()
    for name in "ab":
        book.create_sheet(name).append([1] * 6)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="limit of 10 cells"):
        read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("prefix", "tag", "count", "limit"),
    [("", "<c>", 20_000_100, "20,000,000 cells"), ("x:", "<x:row>", 5_000_100, "5,000,000 rows")],
)
def test_a_workbook_that_is_too_large_is_refused_unread(tmp_path, prefix, tag, count, limit):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/worksheets/sheet1.xml", f"<{prefix}worksheet>{tag * count}")
    with pytest.raises(InputError, match=f"limit of {limit}"):  # not "cannot be opened"
        read_table(tmp_path / "a.xlsx")


def test_the_longest_cell(tmp_path):
    (file := tmp_path / "a.csv").write_text(f"id,remark\n1,{'x' * 131_072}\n")
    assert len(read_table(file).column("remark").cells[0]) == 131_072
    file.write_text(f"id,remark\n1,{'x' * 131_073}\n")
    with pytest.raises(InputError, match=r"a\.csv:2: .*too long a cell.*131072"):
        read_table(file)


def test_too_many_series_at_too_many_times(tmp_path):
    body = (f"T{n},{1_700_000_000 + n},1" for n in range(10_001))
    (tmp_path / "a.csv").write_text("\n".join(["tag,time,value", *body]))
    with pytest.raises(InputError, match=r"10,001 series at 10,001 times, .* of 100,000,000"):
        read_series(tmp_path / "a.csv")


def many(form, count):
    return "".join(form.format(n) for n in range(count))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.yaml", "junctions:\n" + many("- j{}\n", 10_001), "limit of 10,000"),
        ("a.yaml", "tags:\n" + many(" t{}: x\n", 50_001), "limit of 50,000"),
        ("a.yaml", f"tanks: {{{'x' * 201}: {{}}}}", "200 letters at most"),
        ("a.yaml", village.TEXT + "planning: {horizon: 32 d}", "31 days"),
        ("a.yaml", village.TEXT + "planning: {horizon: 3 d, period: 1 min}", "3000 periods"),
        ("a.inp", "\n" * 2_000_001, "limit of 2,000,000 lines"),
        ("a.inp", TEXT.replace("24:00", "1e9"), "over 50 years"),
        ("a.inp", TEXT.replace("Headloss  H-W", "Trials 1e9"), "from 1 to 100,000"),
    ],
    ids=["assets", "tags", "names", "horizon", "periods", "lines", "times", "trials"],
)
def test_a_site_that_is_too_large(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=cause):
        load_site(tmp_path / name)


def test_of_very_many_mistakes_the_first_are_told(tmp_path):
    (tmp_path / "a.yaml").write_text(village.TEXT + "tags:\n" + many(" t{0}: x{0}.level\n", 1000))
    with pytest.raises(InputError, match=r"and 950 more$") as caught:
        load_site(tmp_path / "a.yaml")
    assert len(caught.value.errors) == 200


@pytest.mark.parametrize(
    ("command", "site", "flag", "most"),
    [
        ("plan", "village.yaml", "--hours", 744),
        ("demo", "village.yaml", "--hours", 8784),
        ("simulate", "village.yaml", "--hours", 8784),
        ("backtest", "village.yaml", "--days", 366),
        ("rota", "catende/case-01.yaml", "--days", 31),
        ("rota", "catende/case-01.yaml", "--shifts", 24),
        ("drought", "cantareira/operation.yaml", "--months", 1200),
        ("forecast", "village.yaml", "--hours", 744),
        ("replay", "village.yaml", "--advise-hours", 168),
    ],
)
def test_an_option_past_its_limit(capfd, command, site, flag, most):
    more = {"forecast": ["--at", "now"], "replay": ["history.csv", "--advise"]}.get(command, [])
    for value in (most + 1, -1, "nan", "inf", "1e308", "9" * 400):
        assert run([command, str(EXAMPLES / site), flag, str(value), *more]) == 2
        assert flag in capfd.readouterr().err
