"""Any dialect reads the same."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from dispatch.tables.timeseries import read_series

BERLIN = ZoneInfo("Europe/Berlin")
NAMES = ["Nível", "T2.flow", "10"]
FORMATS = [
    ["%Y-%m-%d %H:%M"],
    ["%Y-%m-%dT%H:%M:%S%z"],
    ["%d.%m.%Y %H:%M:%S"],
    ["%d/%m/%y %H:%M"],
    ["%m/%d/%Y %I:%M %p"],
    ["%d-%b-%Y %H:%M"],
    ["%d/%m/%Y", "%H:%M"],
]


def made_up(rng):
    """Readings, some of them missing, over a change of the clocks."""
    start = rng.choice(
        [datetime(2024, 3, 30, 22, tzinfo=UTC), datetime(2024, 10, 26, 22, tzinfo=UTC)]
    )
    step = timedelta(minutes=rng.choice([30, 60]))
    times = [start + n * step for n in range(rng.randint(10, 30))]
    values = np.array([[rng.randint(-9999, 999_999) / 100 for _ in NAMES] for _ in times])
    for _ in range(3):
        values[rng.randrange(len(times)), rng.randrange(len(NAMES))] = np.nan
    return times, values


def written(rng, times, values):
    form, marks = rng.choice(FORMATS), rng.choice([",.", ".,", " ,"])
    number, missing = rng.choice(["{:.2f}", "{:,.2f}"]), rng.choice(["", "-", "Bad Data", "NaN"])

    def cell(value):
        text = number.format(value).translate(str.maketrans(",.", marks))
        return missing if np.isnan(value) else text

    clock = ["Date", "Time"][-len(form) :]
    stamps = [[time.astimezone(BERLIN).strftime(part) for part in form] for time in times]
    readings = list(zip(stamps, values, strict=True))[:: rng.choice([1, -1])]
    if rng.random() < 0.5:
        head = [[*clock, *NAMES]] + [[""] * len(form) + ["m", "L/s", "bar"]] * rng.randint(0, 1)
        body = [[*stamp, *map(cell, row)] for stamp, row in readings]
    else:
        head = [["TAG", *clock, "value"]]
        body = [[tag, *at, cell(row[n])] for at, row in readings for n, tag in enumerate(NAMES)]
    body.insert(rng.randrange(len(body)), rng.choice([[], ["", ""]]))
    titles = rng.choice([[], [["Export, made up"]], [["Site", "12"], ["Saved", "2025-01-15"], []]])
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=rng.choice(",;\t|"),
        quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=rng.choice(["\n", "\r\n"]),
    ).writerows(titles + head + body)
    return text.getvalue()


@pytest.mark.parametrize("seed", range(4))
def test_a_table_reads_the_same_in_any_dialect(saved, seed):
    rng = random.Random(seed)
    for _ in range(50):
        times, values = made_up(rng)
        text = written(rng, times, values)
        path = saved(text, rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
        frame = read_series(path, timezone=BERLIN).frame
        assert list(frame.index) == times, text
        assert list(frame) == NAMES, text
        np.testing.assert_array_equal(frame.to_numpy(), values, text)
