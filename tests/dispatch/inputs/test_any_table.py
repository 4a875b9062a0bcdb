"""Any dialect reads the same, and any damage gives an InputError or a sound result."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.inputs.prices import read_prices
from dispatch.inputs.timeseries import read_series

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
SCRAPS = [*'\n\t;,."|-:/ 0179eT#%[(€', "\x00", "24:00", "99", "Bad Data", "2025-01-15", "٣", "²"]
SCRAPS += ["time", "tag", "to", "hour", "sep=", "UTC+99", "Europe/", "9" * 400, "1e308", "Jan"]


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


def damaged(rng):
    text = rng.choice(
        [
            written(rng, *made_up(rng))[:300],
            "hour,price\n" + "".join(f"{hour},0.5\n" for hour in range(24)),
            "from;to;ct/kWh\n00:00;07:00;8,5\n07:00;24:00;16\n",
            "MTU (CET/CEST),EUR/MWh\n15/01/2025 00:00 - 15/01/2025 01:00,5\n",
            "date,hour,price\n20250115,1,1\n20250115,2,1\n",
            "year,1,2,3,4,5,6,7,8,9,10,11,12\n2025" + ",1" * 12,
            "".join(rng.choices(SCRAPS, k=20)),
        ]
    )
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", *SCRAPS]) + text[at + rng.choice([0, 1, 5]) :]
    return text.encode() if rng.random() < 0.97 else rng.randbytes(50)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_damage_gives_an_input_error_or_a_sound_result(saved, seed):
    rng = random.Random(seed)
    refused = []
    for _ in range(300):
        path = saved(damaged(rng))
        try:
            frame = read_series(path, timezone=BERLIN).frame
            assert frame.index.is_unique and frame.index.is_monotonic_increasing
            assert not np.isinf(frame.to_numpy()).any()
        except InputError as error:
            refused.append(error.file)
        try:
            prices = read_prices(path, timezone=BERLIN)
            steps = prices.over(datetime(2025, 1, 15, tzinfo=BERLIN), 3600)
            assert len(steps.times) and (np.diff(steps.times) > 0).all()
        except InputError as error:
            refused.append(error.file)
    assert set(refused) == {path}
