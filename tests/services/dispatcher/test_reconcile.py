"""A site file that has changed, a clock that jumps, and a heartbeat that has lapsed."""

import subprocess
import sys

import pytest
import yaml
from msgspec.structs import replace

from services.dispatcher.authority.reconcile import checksum
from services.dispatcher.controller_state import Fault
from tests.services.dispatcher.test_authority import STATION, steering
from tests.services.room import HOUR, Room
from tests.services.village import TEXT, at, frame, village

LIFT = yaml.safe_load(TEXT)["pumps"]["lift"]


def restart(room, **changes):
    room.site = village(control={"mode": room.site.control.mode}, **changes)
    return room.job()


def set_back(room, seconds):
    """As the twin does when true frames follow one that was stamped ahead."""
    room.twin = None
    return room.sees(seconds, 4)


@pytest.mark.parametrize("pumps", [{"new": STATION["lift"]}, {"lift": LIFT}])
def test_a_plan_for_pumps_that_left_the_file_is_released_at_once(pumps):
    room = Room("automatic", pumps=STATION).sees(0, 4)
    room.turn()
    assert room.ordered()["lift"] > 1
    job = restart(room.sees(5, 4), pumps=pumps)
    assert (job.cause, job.running) == ("the site file has changed", None)
    assert room.ordered() == {} and room.actions()[-1] == "release"


def test_nor_can_such_a_proposal_be_approved():
    room = Room("approve-first").sees(0, 4)
    room.turn()
    offered = room.memory.waiting.id
    restart(room, pumps={"new": LIFT})
    assert "does not wait" in room.command("approve", plan=offered)


def test_a_pump_that_is_renamed_under_an_override_is_not_started_unasked():
    room = steering()
    room.command("force", asset="lift", state="out", until=at(9 * HOUR))
    restart(room.sees(60, 4), pumps={"new": LIFT})
    room.turn()
    assert room.memory.mode == "approve-first" and room.memory.waiting and room.ordered() == {}
    assert any("has left the site file" in each.message for each in room.trail)


def test_a_new_outage_does_not_wait_for_the_timer_and_ends_a_forced_run():
    room = Room("automatic").sees(0, 4)
    room.turn()
    assert restart(room.sees(5, 4)) is None, "the same file is no news"
    outages = [{"asset": "lift", "from": "2026-03-02 00:00", "until": "2026-03-02 02:00"}]
    room.finish(restart(room, outages=outages))
    assert room.ordered() == {"lift": 0}

    restart(room)
    room.command("force", asset="lift", state="on", until=at(HOUR))
    assert restart(room, outages=outages).overrides == []


def test_every_process_finds_the_same_checksum():
    script = "from tests.services.dispatcher.test_reconcile import *; print(checksum(village()))"
    assert int(subprocess.check_output([sys.executable, "-c", script])) == checksum(village())


def test_an_override_that_a_wrong_clock_ended_holds_again_unless_it_was_replaced():
    room = steering()
    room.command("force", asset="lift", state="out", until=at(5 * HOUR))
    room.command("reserve", asset="tower", level_m=3.0, until=at(5 * HOUR))
    assert room.sees(20 * HOUR, 4).job().overrides == []
    job = set_back(room, 60).job()
    assert job.overrides and job.reserves and room.ordered() == {"lift": 0}
    assert room.actions()[-4:] == ["expire", "expire", "force", "reserve"]

    room.sees(20 * HOUR, 4).command("force", asset="lift", state="on", until=at(21 * HOUR))
    room.command("lift", asset="lift")
    assert set_back(room, 120).job().overrides == []


def test_what_was_decided_at_a_wrong_time_does_not_outlast_it():
    room = Room("approve-first").sees(20 * HOUR, 4)
    room.turn()
    room.approve()
    room.command("replan")
    room.turn()
    room.command("reject", plan=room.memory.waiting.id)
    room.turn()
    room.memory = replace(room.memory, faults={"lift": Fault(room.now, room.now + HOUR, True)})

    set_back(room, 0).command("force", asset="lift", state="off", until=at(600))
    assert room.ordered(600) == {}, "the plan for this evening is not ordered now"
    room.command("lift", asset="lift")
    assert room.job().faults == {}
    room.turn()
    room.memory = replace(room.memory, proposal=None)
    room.sees(HOUR, 3.64).turn()
    assert room.memory.waiting


def idle(room, seconds):
    room.hear(frame(seconds, {"tower.level": 4, "lift.status": 0}))
    return room.job()


def test_a_pump_is_not_blamed_for_an_order_that_came_while_there_was_no_heartbeat():
    room = steering()
    room.is_alive = False
    assert idle(room, 2 * HOUR + 600).faults == {}
    room.is_alive = True
    assert idle(room, 2 * HOUR + 780).faults == {}
    assert list(idle(room, 2 * HOUR + 781).faults) == ["lift"]


def test_nor_for_the_time_that_its_order_took_to_solve():
    room = Room("automatic")
    job = idle(room, 0)
    idle(room, 200)
    room.finish(job)
    assert room.ordered() == {"lift": 1} and idle(room, 210) is None
    assert list(idle(room, 381).faults) == ["lift"]


def test_nor_for_an_order_that_came_while_its_link_was_down():
    room = Room("automatic")
    room.finish(idle(room, 0))
    room.seconds = 2400
    assert "the last plan still holds" in room.turn().cause and room.ordered() == {"lift": 1}
    job = idle(room, 3000)
    assert job.cause.endswith("telemetry is back") and job.faults == {}
