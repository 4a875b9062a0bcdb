"""Modes and overrides on made-up plans. The level moves by 0.36 m an hour, up or down."""

import msgspec
import pytest

from dispatch.schedule import Schedule, Switch
from services.dispatcher.authority.adoption import adopt_result
from services.dispatcher.authority.approval import JobResult
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import ControllerState
from tests.services.room import HOUR, Room
from tests.services.village import at, plan_of, village

# On for the first hour, and again from 02:00.
PLAN = plan_of(0, Schedule({"lift": [Switch(0, 1), Switch(HOUR, 0), Switch(2 * HOUR, 1)]}))
STATION = {"lift": {"from": "well", "to": "tower", "flow": "8 L/s", "power": "4 kW", "count": 3}}


def steering(mode="automatic", plan=PLAN, **changes):
    room = Room(mode, **changes).sees(0, 4)
    job = room.job()
    room.store(adopt_result(room.memory, job, JobResult(plan), room.now))
    return room


def told(room):
    return [
        (s.action, s.value, (s.at - at(0)).total_seconds(), (s.valid_until - at(0)).total_seconds())
        for s in room.memory.setpoints
    ]


def test_advice_covers_the_horizon_but_orders_outlive_a_dead_dispatcher_by_three_hours():
    assert told(steering("advisory"))[-1] == ("run", 1, 2 * HOUR, 24 * HOUR)
    assert steering("advisory").ordered() == {}
    room = steering()
    assert (room.ordered(3 * HOUR - 1), room.ordered(3 * HOUR)) == ({"lift": 1}, {})


def test_orders_are_renewed_at_half_their_life_however_slow_the_timer():
    room = steering(planning={"replan_every": "12 h"})
    assert room.sees(1.5 * HOUR - 1, 4).job() is None
    assert room.sees(1.5 * HOUR, 4).job().cause == "the orders are due for renewal"


def test_an_override_is_ordered_at_once_and_the_plan_resumes_at_its_end():
    room = steering().sees(600, 4.06)
    room.command("force", asset="lift", state="off", until=at(9000), note="seal")
    assert told(room)[:2] == [("run", 0, 600, 9000), ("run", 1, 9000, 3 * HOUR)]
    assert room.job().cause == "pump lift forced off until Mon 02 Mar 02:30"
    entry = room.trail[-1]
    assert (entry.time, entry.by, entry.asset, entry.note) == (at(600), "ana", "lift", "seal")

    room.sees(900, 4.03).command("lift", asset="lift")
    assert told(room)[:2] == [("run", 1, 900, HOUR), ("run", 0, HOUR, 2 * HOUR)]
    assert "no override" in room.command("lift", asset="lift")


def test_an_override_needs_no_plan_and_is_renewed_without_one():
    room = Room("approve-first")
    room.command("force", asset="lift", state="on", until=at(4 * HOUR))
    assert told(room) == [("run", 1, 0, 3 * HOUR)]
    room.seconds = 2 * HOUR
    room.turn()
    assert told(room) == [("run", 1, 2 * HOUR, 4 * HOUR), ("release", 0, 4 * HOUR, 5 * HOUR)]


@pytest.mark.parametrize(
    ("state", "running", "counts"),
    [("on", None, [3, 1]), ("on", 2, [2, 2]), ("out", 2, [2, 0]), ("out", None, [0, 0])],
)
def test_a_station_is_held_between_a_least_and_a_most(state, running, counts):
    plan = plan_of(0, Schedule({"lift": [Switch(0, 3), Switch(HOUR, 0)]}))
    room = steering(plan=plan, pumps=STATION)
    room.command("force", asset="lift", state=state, running=running, until=at(2 * HOUR))
    assert [room.ordered(t)["lift"] for t in (0, HOUR, 2 * HOUR)] == [*counts, 0]


def test_overrides_end_on_the_sites_clock_and_call_for_a_plan():
    room = steering()
    room.command("force", asset="lift", state="out", until=at(600))
    room.command("reserve", asset="tower", level_m=3.0, until=at(600))
    assert room.sees(599, 4).job().reserves
    job = room.sees(600, 4).job()
    assert (job.overrides, job.reserves, room.actions()[-2:]) == ([], [], ["expire", "expire"])
    assert [cause.kind for cause in job.events].count("override_ended") == 2


def test_a_plan_that_a_command_has_overtaken_is_not_published():
    room = Room("automatic").sees(0, 4)
    job = room.job()
    room.command("mode", mode="approve-first")
    assert adopt_result(room.memory, job, JobResult(PLAN), room.now) is room.memory
    assert room.job().mode == "approve-first"


def test_going_down_to_advisory_releases_orders_even_for_a_reader_that_looks_late():
    room = steering().sees(600, 4.06)
    room.command("mode", mode="advisory")
    assert room.ordered() == room.ordered(2 * HOUR) == {}
    job = room.sees(HOUR, 4.36).job()
    room.store(adopt_result(room.memory, job, JobResult(plan_of(HOUR, PLAN.schedule)), room.now))
    release, *advice = room.memory.setpoints
    assert (release.kind, release.action) == ("order", "release")
    assert {each.kind for each in advice} == {"advice"}


@pytest.mark.parametrize(
    ("before", "after"),
    [("advisory", "automatic"), ("advisory", "approve-first"), ("automatic", "approve-first")],
)
def test_no_plan_is_ordered_on_the_authority_of_another_mode(before, after):
    room = Room("automatic").sees(0, 4)
    room.command("mode", mode=before)
    job = room.job()
    room.store(adopt_result(room.memory, job, JobResult(PLAN), room.now))
    room.command("mode", mode=after)
    assert room.ordered() == {} and room.job().running is None


def test_a_site_file_that_was_lowered_wins_over_the_stored_mode():
    room = steering()
    room.command("mode", mode="automatic")
    room.site = village()
    assert room.job().mode == "advisory" and room.ordered() == {}
    assert room.trail[-1].message == "the site file sets the mode to advisory"
    assert "no mode above advisory" in room.command("mode", mode="automatic")


def test_an_override_of_an_asset_that_left_the_file_ends():
    room = steering(pumps=STATION)
    room.command("force", asset="lift", state="on", running=3, until=at(HOUR))
    room.site = village(control={"mode": "automatic"})
    assert room.job().overrides == [] and "no longer fits" in room.trail[-1].message


def test_a_command_sent_twice_is_carried_out_and_recorded_once():
    room = steering()
    for _ in range(2):
        room.command("force", id="a", asset="lift", state="on", until=at(HOUR))
        assert "does not wait" in room.command("approve", id="b", plan="gone")
    assert room.actions() == ["mode", "order", "force", "approve refused"]


def test_a_pump_cannot_be_forced_on_into_an_outage_of_its_file():
    outage = {"asset": "lift", "from": "2026-03-02 02:00", "until": "2026-03-02 03:00"}
    room = Room("automatic", outages=[outage])
    assert "outage" in room.command("force", asset="lift", state="on", until=at(2 * HOUR + 1))
    assert room.command("force", asset="lift", state="on", until=at(2 * HOUR)) == ""


def test_what_the_first_release_stored_still_opens():
    command = b'{"v":1,"id":"a","action":"restore","asset":"lift","prices":[]}'
    assert msgspec.json.decode(command, type=Command).asset == "lift"
    keys = "v plan setpoints seq plans blind failures asked answered causes commands prices faults"
    stored = msgspec.to_builtins(steering("advisory").memory)
    room = Room("advisory").sees(60, 4)
    room.memory = msgspec.convert({key: stored[key] for key in keys.split()}, ControllerState)
    assert room.job() is None and (room.sent, room.trail) == ([], [])
    assert room.memory.schedule == PLAN.schedule
