import pytest

from dispatch.errors import InputError
from dispatch.tables.timeseries import read_series


def months_in(tmp_path, cells):
    rows = [f"{cell},{number}" for number, cell in enumerate(cells.split())]
    (file := tmp_path / "inflows.csv").write_text("\n".join(["month,inflow", *rows]))
    return list(read_series(file).frame["inflow"].sort_values().index.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        ("Jan-24 Feb-24 Mar-24", "2024-01 2024-02 2024-03"),
        ("fev/14 jan/14 dez/13", "2014-02 2014-01 2013-12"),
        ("Dec-99 Jan-00", "1999-12 2000-01"),
        ("Jan-98 Jan-99", "1998-01 1999-01"),
    ],
)
def test_months_that_cannot_be_days_are_read(tmp_path, cells, meant):
    assert months_in(tmp_path, cells) == [f"{month}-01" for month in meant.split()]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("Jan-24", "a month or a day"),
        ("Jan-24 Jan-25 Jan-26", "a month or a day"),
        ("Jan-30 Jan-31 Feb-01", "a month or a day"),
        ("Jan-01 Feb-01 Mar-01", "a month or a day"),
        ("Nov-68 Dec-68 Jan-69", "1968 or 2068"),
    ],
)
def test_those_in_doubt_are_refused(tmp_path, cells, cause):
    with pytest.raises(InputError, match=f"{cause}; write years with four digits"):
        months_in(tmp_path, cells)


def test_tags_that_look_like_months_stay_tags(tmp_path):
    (file := tmp_path / "a.csv").write_text(
        "tag,time,value\nOUT-01,2025-01-15,1\nGEN-02,2025-01-15,2"
    )
    assert list(read_series(file).frame) == ["OUT-01", "GEN-02"]
