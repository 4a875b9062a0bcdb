from datetime import UTC, datetime

import numpy as np
import pytest

from dispatch.clock import day_edges, month_edges, pattern_time, period_edges
from dispatch.forecast import Forecast
from dispatch.site.schema import Site

RATES = [
    {"from": "07:00", "price": "2 /kWh", "days": ["mon", "tue", "wed", "thu", "fri"]},
    {"from": "22:30", "price": "1 /kWh"},
]
ROME = Site.model_validate(
    {
        "id": "rome",
        "timezone": "Europe/Rome",
        "billing_day": 5,
        "tariffs": {"meter": {"rates": RATES}},
        "patterns": {"hours": {"values": list(range(24))}},
        "zones": {"town": {"demand": "1 m3/s", "pattern": "hours"}},
    }
)


def local(*when):
    return datetime(*when, tzinfo=ROME.zone_info).astimezone(UTC)


@pytest.mark.parametrize(
    ("day", "hours"),
    [((2026, 3, 29), [0, 1, *range(3, 24)]), ((2026, 10, 25), [0, 1, 2, 2, *range(3, 24)])],
)
def test_demand_follows_the_wall_clock_on_short_and_long_days(day, hours):
    start, seconds = local(*day), 3600 * len(hours)
    assert day_edges(ROME, start, seconds + 60).tolist() == [0, seconds, seconds + 60]
    edges = period_edges(ROME, start, seconds)
    demand = Forecast().demand(ROME, "town", start, seconds)
    assert demand.means(start.timestamp() + edges) == pytest.approx(hours)


def test_a_weekday_rate_leaves_the_weekend_at_the_last_price():
    friday = local(2026, 1, 9)
    price = Forecast().price(ROME, "meter", friday, 4 * 86400)
    hours = np.array([6, 7, 22, 23, 24 + 12, 48 + 12, 72 + 7])
    assert price.at(friday.timestamp() + 3600 * hours) * 3.6e6 == pytest.approx(
        [1, 2, 2, 1, 1, 1, 2]
    )


def test_periods_keep_to_the_clock_and_months_to_the_billing_day():
    start = local(2026, 2, 4, 22, 40)
    assert period_edges(ROME, start, 7200).tolist() == [0, 1200, 4800, 7200]
    assert month_edges(ROME, start, 86400).tolist() == [0, 4800, 86400]
    assert pattern_time(ROME, start) == 2 * 86400 + 22 * 3600 + 2400
