import random
from itertools import pairwise

import pytest

from services.gateways.orders import OrderSelector
from tests.services.gateways.rig import pulse, setpoint

DAY = [setpoint(1, 0, 100), setpoint(2, 100, 200, 0), setpoint(3, 200, 300)]


def steering(setpoints=DAY, reached=None, **heartbeat):
    made = OrderSelector(reached or {})
    made.receive(setpoints)
    made.take_heartbeat(pulse(**heartbeat), 0)
    return made


def seq(made, now, tick=0, asset="lift"):
    found = made.order(asset, now, tick)
    return found and found.seq


def test_each_order_holds_from_its_time_until_it_expires():
    made = steering()
    assert [seq(made, now) for now in (-1, 0, 99.9, 100, 299.9, 300)] == [None, 1, 1, 2, 3, None]


@pytest.mark.parametrize("later", [{"action": "release"}, {"kind": "advice"}])
def test_a_release_or_advice_ends_all_that_was_scheduled(later):
    made = steering([*DAY, setpoint(4, 50, 300, **later)])
    assert [seq(made, now) for now in (49, 50, 250)] == [1, None, None]


def test_advice_is_never_an_order_and_leaves_no_mark():
    made = steering([setpoint(9, 0, 100, kind="advice")])
    assert (seq(made, 1), made.reached) == (None, {})


def test_a_clock_that_goes_back_brings_no_older_order():
    made = steering()
    assert [seq(made, now) for now in (150, 50, 150)] == [2, None, 2]


def test_after_a_restart_it_goes_on_from_where_it_was():
    assert [seq(steering(reached={"lift": 2}), now) for now in (50, 150)] == [None, 2]


@pytest.mark.parametrize(
    ("heartbeat", "why"), [({"mode": "advisory"}, "advisory"), ({"alive": False}, "has stopped")]
)
def test_no_orders_without_authority(heartbeat, why):
    made = steering(**heartbeat)
    assert seq(made, 1) is None and why in made.idle_because(0)


def test_only_a_new_beat_keeps_orders_alive():
    made = steering(lasts_s=30)
    made.take_heartbeat(pulse(beat=1), 20)
    assert [seq(made, 1, tick) for tick in (29, 30)] == [1, None]
    made.take_heartbeat(pulse(beat=2), 31)
    assert seq(made, 1, 60) == 1


def test_an_asset_that_the_running_plan_leaves_out_is_free():
    made = steering([*DAY, setpoint(4, 0, 300, asset="works", action="flow")])
    assert seq(made, 1, asset="works") == 4
    assert made.follow([setpoint(20, 1, 300)], 1)
    assert (seq(made, 2), seq(made, 2, asset="works")) == (20, None)


def test_an_older_plan_is_refused_until_it_passes_all_that_was_given():
    made = steering([setpoint(10, 0, 100), setpoint(50, 100, 200)])
    assert seq(made, 1) == 10
    assert not made.follow([setpoint(20, 0, 100)], 1)
    assert not made.follow([setpoint(9, 0, 100)], 99)
    assert made.follow([setpoint(20, 0, 300)], 99)
    made.take_heartbeat(pulse(beat=2), 99)
    assert seq(made, 150, 99) == 20


def plans(chance):
    """Plans that overlap, each speaking to both assets from its own start."""
    made, start = [], 0
    for _ in range(6):
        start += chance.randint(1, 60)
        for asset in "ab":
            times = [start, *sorted(chance.sample(range(start + 1, start + 150), 3))]
            for at, until in pairwise(times):
                action = chance.choice(["run"] * 5 + ["release"])
                kind = chance.choice(["order"] * 7 + ["advice"])
                made.append(setpoint(len(made) + 1, at, until, 1, asset, action, kind))
    return made


def by_hand(setpoints, asset, now):
    due = [each for each in setpoints if each.asset == asset and each.at.timestamp() <= now]
    top = max(due, key=lambda each: each.seq, default=None)
    holds = top and (top.action, top.kind) == ("run", "order") and now < top.valid_until.timestamp()
    return top if holds else None


@pytest.mark.parametrize("seed", range(40))
def test_shuffled_doubled_and_late_setpoints_never_give_an_expired_or_older_order(seed):
    chance = random.Random(seed)
    everything, restless = plans(chance), seed % 2
    arrivals = [
        (each.at.timestamp() + chance.uniform(-150, 60), each)
        for each in everything
        for _ in range(chance.randint(1, 3))
    ]
    made, arrived, given = steering([]), [], {"a": [], "b": []}
    for step in range(0, 520, 5):
        new = [each for at, each in arrivals if step - 5 < max(at, 0) <= step]
        arrived += new
        now = step - (chance.choice([0, 0, 0, 40]) if restless else 0)
        if restless and chance.random() < 0.1:
            made, new = steering([], made.reached), chance.sample(arrived, len(arrived) // 2)
        chance.shuffle(new)
        made.receive(new)
        for asset, so_far in given.items():
            found = made.order(asset, now, 0)
            assert restless or found == by_hand(arrived, asset, now)
            if found:
                assert (found.kind, found.action) == ("order", "run")
                assert found.at.timestamp() <= now < found.valid_until.timestamp()
                so_far.append(found.seq)
    assert given["a"] + given["b"] and all(each == sorted(each) for each in given.values())
