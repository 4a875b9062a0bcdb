import pickle
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.tables.prices import read_prices

BERLIN = ZoneInfo("Europe/Berlin")
DAY = datetime(2025, 1, 15, tzinfo=BERLIN)
THREE_RATES = [1] * 7 + [2] * 10 + [3] * 6 + [1]


def by_hour(values, heading="hour,price", first=0):
    return heading + "\n" + "".join(f"{hour},{v}\n" for hour, v in enumerate(values, first))


def dated(minutes, heading="time,EUR/kWh"):
    rows = (f"{DAY + timedelta(minutes=m):%Y-%m-%d %H:%M},{n}\n" for n, m in enumerate(minutes))
    return heading + "\n" + "".join(rows)


def hourly(prices, start=DAY, hours=24):
    """The mean price of a kWh in each hour."""
    edges = start.timestamp() + 3600 * np.arange(hours + 1)
    return pytest.approx((prices.over(start, 3600 * hours).means(edges) * 3.6e6).tolist())


@pytest.mark.parametrize(
    "text",
    [
        by_hour(THREE_RATES),
        by_hour(THREE_RATES, first=1),
        by_hour([*THREE_RATES, 1]),
        by_hour(THREE_RATES, heading=""),
        "time,price\n" + "".join(f"{n / 2:g},{THREE_RATES[n // 2]}\n" for n in range(48)),
        "time,price\n00:00,1\n07:00,2\n17:00,3\n23:00,1",
        "rate,from,price\nday,7 AM,2\npeak,5 PM,3\nnight,11 PM,1",
        "from,to,price\n23:00,07:00,1\n07:00,17:00,2\n17:00,23:00,3",
        "from,to,price\n0,7,1\n7,17,2\n17,23,3\n23,24,1",
        "hours,price\n23-7,1\n7-17,2\n17-23,3",
        "time,price\n23:00 - 06:59,1\n07:00 - 16:59,2\n17:00 - 22:59,3",
        "until,price\n07:00,1\n17:00,2\n23:00,3",
        "until,price\n07:00,1\n17:00,2\n23:00,3\n24:00,1",
        "hour (UTC),price\n06:00,2\n16:00,3\n22:00,1",
    ],
)
def test_forms_of_a_daily_profile(saved, text):
    prices = read_prices(saved(text), timezone=BERLIN)
    assert hourly(prices, hours=48) == THREE_RATES * 2
    assert prices.span is None


@pytest.mark.parametrize(
    ("day", "hours"),
    [((2025, 3, 30), [0, 1, *range(3, 24)]), ((2025, 10, 26), [0, 1, 2, *range(2, 24)])],
)
def test_a_profile_keeps_to_the_clock_on_short_and_long_days(saved, day, hours):
    prices = read_prices(saved(by_hour(range(24))), timezone=BERLIN)
    assert hourly(prices, datetime(*day, tzinfo=BERLIN), len(hours) + 1) == [*hours, 0]


def test_a_rate_that_begins_inside_the_repeated_hour_begins_twice(saved):
    prices = read_prices(saved("time,price\n00:00,0\n02:20,3"), timezone=BERLIN)
    assert hourly(prices, datetime(2025, 10, 26, tzinfo=BERLIN), 5) == [0, 0, 2, 2, 3]


@pytest.mark.parametrize(
    ("heading", "per_kwh", "currency"),
    [
        ("hour,price", 50, ""),
        ("hour,Price [EUR/MWh]", 0.05, "EUR"),
        ("hour,price (ct/kWh)", 0.5, ""),
        ("hour,Price Ct K Wh", 0.5, ""),
        ("hour,price (cents)", 0.5, ""),
        ("hour,p/kWh", 0.5, "GBP"),
        ("hour,c€/kWh", 0.5, "EUR"),
        ("hour,price_usd_per_mwh", 0.05, "USD"),
        ("hour,Preço (R$/MWh)", 0.05, "BRL"),
        ("hour,CT ($/MWh)", 0.05, "$"),
        ("hour,price\nh,€/MWh", 0.05, "EUR"),
        ("Prices in EUR per MWh\nhour,price", 0.05, "EUR"),
        ("Prices in cents\nhour,price", 0.5, ""),
        ("Hartford CT: 20 MWh a year\nhour,price", 50, ""),
    ],
)
def test_units_are_honoured(saved, heading, per_kwh, currency):
    prices = read_prices(saved(by_hour([50] * 24, heading)), timezone=BERLIN)
    assert hourly(prices, hours=1) == [per_kwh]
    assert prices.currency == currency


@pytest.mark.parametrize("text", ["Zeit;Preis;Einheit\n00:00;8;ct/kWh", "time,price\n00:00,8 ct"])
def test_a_unit_may_stand_in_every_row(saved, text):
    assert hourly(read_prices(saved(text), timezone=BERLIN), hours=1) == [0.08]


def test_spot_prices_with_no_unit_are_not_taken_by_the_kwh(saved):
    path = saved("time,price\n2025-01-15 00:00,80\n2025-01-15 01:00,-20")
    with pytest.raises(InputError, match="--price-unit"):
        read_prices(path, timezone=BERLIN)
    assert hourly(read_prices(path, timezone=BERLIN, unit="EUR/MWh"), hours=2) == [0.08, -0.02]


def test_several_columns_need_a_choice(saved):
    path = saved("time,Nord [€/MWh],Süd [€/MWh],load\n00:00,10,20,5\n")
    with pytest.raises(InputError, match=r"--price-column: 'Nord', 'Süd'$"):
        read_prices(path, timezone=BERLIN)
    assert hourly(read_prices(path, timezone=BERLIN, column="sud"), hours=1) == [0.02]


def test_a_market_may_change_its_step(saved):
    prices = read_prices(saved(dated([0, 60, 120, 180, 240, 255, 270, 285, 300])), timezone=BERLIN)
    assert hourly(prices, hours=5) == [0, 1, 2, 3, 5.5]
    assert prices.span == (DAY, DAY + timedelta(minutes=315))


def test_hours_named_for_their_ends(saved):
    rows = "".join(f"2025-01-15,{hour + 1},{price}\n" for hour, price in enumerate(THREE_RATES))
    assert hourly(read_prices(saved("date,hour,price\n" + rows), timezone=BERLIN)) == THREE_RATES


def test_a_price_a_day_covers_a_long_day(saved):
    rows = "".join(f"2025-10-{day},{day - 26}\n" for day in range(24, 29))
    prices = read_prices(saved("date,price\n" + rows), timezone=BERLIN)
    assert hourly(prices, datetime(2025, 10, 26, tzinfo=BERLIN), 26) == [0] * 25 + [1]


@pytest.mark.parametrize(
    ("text", "start", "hole"),
    [
        (dated([0, 60, 120]), 1, "03:00.* to .*04:00"),
        (dated([0, 60, 120]), -1, "14T23:00.* to .*00:00"),
        (dated([0, 60, 180, 240]), 0, "02:00.* to .*03:00"),
        (dated([0, 60, 120]).replace(",1\n", ",-\n"), 0, "01:00.* to .*02:00"),
    ],
)
def test_a_horizon_that_is_not_covered_is_refused(saved, text, start, hole):
    prices = read_prices(saved(text), timezone=BERLIN)
    message = f"no prices from .*{hole}.*run from 2025-01-15T00:00\\+01:00 to "
    with pytest.raises(InputError, match=message):
        prices.over(DAY + timedelta(hours=start), 3 * 3600)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (by_hour([1] * 23), "no price from 23:00 to 00:00"),
        (by_hour([1] * 24).replace("\n7,1", ""), ":8: has no price from 07:00 to 08:00"),
        ("".join(f"{h}:00,1\n" for h in range(12)), "no price from 12:00 to 00:00"),
        (by_hour([1] * 24) + "7,2", ":26: has a second row for 07:00"),
        (by_hour([1] * 48), ":27: '25' is not an hour"),
        (by_hour([1] * 23 + ["-"]), ":25: 'price' needs a number"),
        (by_hour(["1,"] * 24, "hour,load,price"), "has no prices"),
        (by_hour([1] * 24, "hour,price (EUR/m3)"), "not a price of energy"),
        (by_hour([1] * 24, "hour,price (EUR/100 kWh)"), "not a price of energy"),
        (by_hour([1] * 24, "hour,price EUR/MW"), "not a price of energy"),
        ("time,price,unit\n00:00,8,ct/kWh\n07:00,160,EUR/MWh", "in both"),
        ("time,price\n00:00-08:00,1\n07:00-24:00,2", ":2: has two prices from 07:00"),
        ("time,price\n2025-01-15 00:00,1", "how long it holds"),
    ],
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_prices(saved(text), timezone=BERLIN)


@pytest.mark.parametrize("text", [by_hour(range(24)), dated([0, 60])])
def test_prices_can_be_sent_to_a_worker(saved, text):
    prices = pickle.loads(pickle.dumps(read_prices(saved(text), timezone=BERLIN)))
    assert hourly(prices, DAY.astimezone(UTC), 2) == [0, 1]


def test_a_daily_profile_does_not_load_pandas(saved):
    code = (
        "import sys, datetime; from dispatch.tables.prices import read_prices;"
        "read_prices(sys.argv[1], timezone=datetime.UTC);"
        "sys.exit(bool({'pandas', 'openpyxl'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code, saved(by_hour(range(24)))]).returncode == 0
