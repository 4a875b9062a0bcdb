import msgspec
import numpy as np
import pytest

from telemetry.forecast.history import MEMORY_HOURS, DemandHistory, record_hour


def test_hours_may_come_in_any_order_and_twice():
    random = np.random.default_rng(1)
    history, told = None, {}
    for hour in random.integers(1000, 1100, 120).tolist():
        told[hour] = random.uniform(-0.001, 0.5)
        history = record_hour(history, hour * 3600, told[hour])
    expected = [told.get(hour, np.nan) for hour in range(min(told), max(told) + 1)]
    assert history.end == (max(told) + 1) * 3600
    np.testing.assert_allclose(history.flows, expected, rtol=5e-4)


def test_it_stays_small_and_survives_encoding():
    history = None
    for hour in range(2 * MEMORY_HOURS):
        history = record_hour(history, hour * 3600.0, hour / 1000)
    assert len(msgspec.msgpack.encode(history)) < 2800
    assert msgspec.json.decode(msgspec.json.encode(history), type=DemandHistory) == history
    assert history.flows[0] == pytest.approx(MEMORY_HOURS / 1000, rel=5e-4)
    assert record_hour(history, 0, 1.0) == history
    assert record_hour(history, 1e9, 0.5).flows.tolist() == [0.5]


@pytest.mark.parametrize("flow", [np.nan, np.inf, -1e300])
def test_an_impossible_flow_is_a_gap(flow):
    assert np.isnan(record_hour(None, 0, flow).flows).all()
