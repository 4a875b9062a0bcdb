import msgspec
import numpy as np
import pytest

from dispatch.tables.prices import read_prices
from services.dispatcher.commands import Command, Price
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.prices import merged_prices, prices_over
from tests.services.room import obey
from tests.services.village import START, at, village

SITE, HOUR, KWH = village(), 3600, 3.6e6


def price(begins, ends, per_kwh):
    return Price(at(begins * HOUR), at(ends * HOUR), per_kwh)


def hourly(sent, first, hours, given=None):
    steps = prices_over(SITE, sent, given, at(first * HOUR), hours * HOUR)
    edges = START.timestamp() + HOUR * np.arange(first, first + hours + 1.0)
    return (KWH * steps.means(edges)).round(6).tolist()


def test_new_prices_replace_old_ones_for_their_own_times_only():
    new = [price(3, 4, 3), price(1, 2, 2)]
    assert merged_prices([price(0, 5, 1)], new) == [
        price(n, n + 1, value) for n, value in enumerate([1, 2, 1, 3, 1])
    ]


def test_hours_with_no_price_take_that_of_the_day_before_or_else_the_tariff():
    sent = [price(4, 5, -0.02), price(30, 31, 0.5)]
    assert hourly(sent, 27, 5) == [0.1, -0.02, 0.1, 0.5, 0.3]
    assert prices_over(SITE, sent, None, at(100 * HOUR), HOUR) is None


def test_prices_from_a_file_fill_in_as_far_as_they_go(tmp_path):
    rows = [f"2026-03-02T{hour:02}:00Z,50" for hour in range(4)]
    (file := tmp_path / "spot.csv").write_text("\n".join(["time,price EUR/MWh", *rows]))
    given = read_prices(file, timezone=SITE.zone_info)
    assert hourly([price(1, 2, 0.7)], 0, 7, given) == [0.05, 0.7, 0.05, 0.05, 0.1, 0.1, 0.3]


def test_the_same_prices_again_ask_for_no_plan():
    memory = obey(ControllerState(), Command(id="a", action="prices", prices=[price(0, 1, 0.2)]))
    again = obey(memory, Command(id="b", action="prices", prices=[price(0, 1, 0.2)]))
    assert (memory.requested, again.requested) == (1, 1)


def slot(begins, ends, per_kwh=0.1):
    return {"from": f"2026-03-02T{begins}", "until": f"2026-03-02T{ends}", "per_kwh": per_kwh}


@pytest.mark.parametrize(
    ("command", "why"),
    [
        ({"action": "prices"}, "empty"),
        ({"action": "prices", "prices": [slot("02:00:00Z", "01:00:00Z")]}, "later"),
        ({"action": "prices", "prices": [slot("01:00:00", "02:00:00")]}, "timezone"),
        ({"action": "prices", "prices": [slot("01:00:00Z", "02:00:00Z", 1e300)]}, "per_kwh"),
        ({"action": "prices", "prices": [slot("01:00:00Z", "02:00:00Z")] * 2}, "two prices"),
        ({"action": "replan", "prices": [slot("01:00:00Z", "02:00:00Z")]}, "takes no"),
        ({"action": "restore"}, "needs `asset`"),
    ],
)
def test_a_command_that_makes_no_sense_is_refused(command, why):
    with pytest.raises(msgspec.ValidationError, match=why):
        msgspec.json.decode(msgspec.json.encode(command), type=Command)
