"""Outages and power limits, from the command to the orders that the plant reads."""

import msgspec
import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.plan import Plan
from dispatch.site.load import load_site
from dispatch.state import State
from services.dispatcher.assets import assets, isolating_links, tanks_downstream
from services.dispatcher.authority.reconcile import reconcile
from services.dispatcher.authority.restore import restored_state
from services.dispatcher.commands import Command, check_command
from services.dispatcher.model_state import Learning, model_checksum
from services.dispatcher.planning.inputs import plan_inputs
from services.dispatcher.tasks import WorkerError
from services.explain.advice import advice
from services.explain.alarms import ServiceStatus, alarm_list
from services.explain.maintenance import maintenance_items
from telemetry.estimates import out_of_service
from telemetry.frames import Frame
from tests.dispatch.riverside import edited
from tests.services.room import HOUR, Room
from tests.services.village import START, at, frame, village

LIFT = {"from": "well", "to": "tower", "flow": "20 L/s", "power": "10 kW"}


def automatic(**changes):
    return Room("automatic", **changes)


def low():
    """At midnight, with a tank so low that any plan runs the pump."""
    return automatic().sees(0, 2.5)


def failing(task, seconds):
    raise WorkerError("the solver died")


def level_at(plan: Plan, seconds, tank="tower"):
    passed = seconds - (plan.start - START).total_seconds()
    return np.interp(passed, plan.outcome.times_s, plan.outcome.levels_m[tank])


def kinds(room):
    return [kind for _, kind, *_ in maintenance_items(room.site, room.memory, room.now)]


@pytest.mark.system
def test_a_pump_stays_out_after_its_expected_end_until_a_person_returns_it():
    room = low()
    assert room.command("outage", asset="lift", until=at(2 * HOUR), note="seal") == ""
    assert room.ordered() == {"lift": 0}  # before any solve
    plan = room.turn()
    assert any(s.running for s in plan.schedule.switches["lift"]), "the plan counts on its return"
    assert {s.value for s in room.sent if s.asset == "lift"} == {0}

    room.sees(2 * HOUR + 60, 1.8)
    assert not any(s.running for s in room.turn().schedule.switches["lift"])
    assert kinds(room) == ["outage_overdue"]
    assert room.command("restore", asset="lift") == ""
    room.turn()
    assert room.ordered() == {"lift": 1} and kinds(room) == []
    trail = [(e.action, e.by) for e in room.trail if e.asset == "lift"]
    assert trail == [("outage", "ana"), ("overdue", "clearwell"), ("restore", "ana")]


def test_the_order_to_stop_outlasts_a_fallback_and_begins_on_time_with_no_plan():
    room = low()
    room.run = failing
    room.command("outage", asset="lift", start=at(HOUR))
    assert room.turn().status == "fallback"
    assert (room.ordered(HOUR - 1), room.ordered(HOUR)) == ({}, {"lift": 0})
    room.seconds = 30 * HOUR  # with no telemetry
    room.turn()
    assert room.ordered(32 * HOUR) == {"lift": 0}


def test_neither_a_clock_that_goes_back_nor_a_backup_returns_an_asset():
    room = automatic()
    room.seconds = 5 * HOUR
    room.command("outage", asset="lift")
    room.sent.clear()
    room.sees(0, 2.5).turn()
    assert room.ordered() == {"lift": 0}
    assert restored_state("village", room.memory, at(0), None).outages == room.memory.outages


@pytest.mark.system
def test_a_plan_fills_the_tank_before_an_outage_although_energy_is_expensive():
    room = automatic().sees(6 * HOUR, 4.0)
    room.command("outage", asset="well", start=at(14 * HOUR), until=at(26 * HOUR))
    plan = room.turn()
    # Twelve hours take 432 m³, which is 4.32 m, above a reserve of 0.8 m.
    assert level_at(plan, 14 * HOUR) > 5.12 and not plan.outcome.shortfall_m3["homes"]


@pytest.mark.parametrize(
    ("begins", "lasts", "more_m"), [(25, 12, 12 * 0.36), (22, 12, 10 * 0.36), (31, 12, 0)]
)
def test_the_end_target_holds_the_water_for_an_outage_beyond_the_horizon(begins, lasts, more_m):
    room = automatic().sees(0, 4.0)
    room.command("outage", asset="lift", start=at(begins * HOUR), until=at((begins + lasts) * HOUR))
    problem = plan_inputs(room.job(), None).problem()
    lowest, _ = problem.working_levels("tower")
    assert problem.targets["tower"] == pytest.approx(max(lowest + more_m, 4.0), abs=0.01)


@pytest.mark.system
def test_a_tank_that_is_out_is_isolated_and_its_level_stops_no_plan():
    tanks = {
        name: {"area": "100 m2", "max_level": "8 m", "level": "4 m"} for name in ("tower", "b")
    }
    pipes = {name: {"from": name, "to": "homes"} for name in tanks}
    pipes = {f"from-{name}": each for name, each in pipes.items()}
    room = automatic(tanks=tanks, pipes=pipes, pumps={"lift": LIFT, "p": LIFT | {"to": "b"}})
    room.hear(frame(0, {"b.level": 4.0}))
    room.command("outage", asset="tower")
    plan = room.turn()
    assert (plan.status, plan.outcome.shortfall_m3["homes"]) == ("verified", 0)
    assert np.ptp(plan.outcome.levels_m["tower"]) == 0 and room.ordered()["lift"] == 0


@pytest.mark.system
def test_a_power_limit_is_kept_and_ends_by_itself():
    room = automatic(pumps={"lift": LIFT | {"count": 3}}).sees(0, 2.5)
    room.command("power_limit", power_kw=15, start=at(HOUR), until=at(6 * HOUR))
    room.turn()
    running = [room.ordered(each)["lift"] for each in range(HOUR, 3 * HOUR, 60)]
    assert max(running) == 1
    room.seconds = 6 * HOUR
    room.job()
    assert room.actions()[-1] == "expire" and kinds(room) == []


def test_an_outage_and_a_forced_run_never_stand_together():
    room = low()
    room.command("force", asset="lift", state="on", until=at(5 * HOUR))
    room.command("outage", asset="tower", start=at(HOUR), id="job")
    assert (room.ordered(HOUR - 1), room.ordered(HOUR)) == ({"lift": 1}, {"lift": 0})
    assert "tank tower is out" in room.command("force", asset="lift", state="on", until=at(7200))
    assert "not out of service" in room.command("restore", asset="main")
    assert room.command("cancel", target="job") == "" and room.memory.outages == []
    room.command("outage", asset="lift", id="now")
    assert room.memory.overrides == {}
    assert "put it back" in room.command("cancel", target="now")
    assert "no override" in room.command("lift", asset="lift")


def test_a_second_outage_moves_the_expected_end_and_a_later_one_is_added():
    room = low()
    room.command("outage", asset="lift", until=at(HOUR))
    room.command("outage", asset="lift", start=at(50 * HOUR))
    room.seconds = 600
    room.command("outage", asset="lift", until=at(4 * HOUR))
    spans = {(each.start, each.until) for each in room.memory.outages}
    assert spans == {(at(0), at(4 * HOUR)), (at(50 * HOUR), None)}
    room.command("restore", asset="lift")
    assert [each.start for each in room.memory.outages] == [at(50 * HOUR)]


def test_an_asset_that_leaves_the_site_file_while_out_ends_automatic_mode():
    room = low()
    room.command("outage", asset="lift")
    room.site = village(control={"mode": "automatic"}, pumps={"renamed": LIFT})
    room.job()
    assert (room.memory.mode, room.memory.outages) == ("approve-first", [])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('"outage", "asset": "lfit"', "did you mean 'lift'"),
        ('"outage", "asset": "lift", "kind": "tank"', "no tank 'lift'"),
        ('"outage", "asset": "main", "running": 1', "only a station"),
        ('"outage", "asset": "lift", "running": 1', "must be 0"),
        ('"replan", "from": "2026-03-02T00:00:00Z"', "takes no `from`"),
        ('"power_limit", "power_kw": 5', "needs `until`"),
        ('"power_limit", "power_kw": -5, "until": "2026-03-02T00:00:00Z"', "power_kw"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(body, cause):
    with pytest.raises((InputError, msgspec.ValidationError), match=cause):
        check_command(village(), msgspec.json.decode(f'{{"action": {body}}}', type=Command))


def test_restore_lifts_a_trip_that_the_twin_saw_but_not_a_fault_signal():
    for readings, stays in (({"lift.flow": 0.0}, False), ({"lift.fault": 1}, True)):
        room = automatic()
        for seconds in range(0, 901, 60):
            room.hear(frame(seconds, {"tower.level": 4.0, "lift.status": 1} | readings))
        room.hear(frame(960, {"lift.status": 0}))
        assert "lift" in out_of_service(room.site, room.twin, room.now)
        room.hear(Frame(site="village", time=at(960), readings={}, trusted=["lift"]))
        assert ("lift" in out_of_service(room.site, room.twin, room.now)) == stays


@pytest.mark.system
def test_an_operator_ends_the_unsafe_verdict_and_the_wider_margins_stay():
    room = low()
    assert "not unsafe" in room.command("trust_model")
    learning = Learning(model=model_checksum(room.site))
    for _ in range(2):
        learning = learning.scored(room.site, {"tower": 5.0}, room.now)
    room.memory = msgspec.structs.replace(room.memory, learning=learning)
    assert room.turn().status == "fallback"
    assert room.command("trust_model") == ""
    assert room.turn().status != "fallback"
    assert room.memory.learning.verdict(room.site) == "poor"


def test_the_assets_of_a_network_and_what_each_feeds(tmp_path):
    site = edited(tmp_path, (r"^P7 ", "Town "))
    assert len(assets(site)["main"]) == 11
    assert isolating_links(site, "tank", "Town") == ["Town"]
    assert isolating_links(site, "source", "Well") == ["WellPump"]
    assert isolating_links(site, "main", "P9") == ["P9", "Booster"]  # it has no outlet
    assert isolating_links(site, "main", "P8") == ["P8", "Booster"]  # it has no inlet
    assert isolating_links(site, "main", "P2") == ["P2"]  # a loop
    assert tanks_downstream(site, "pump", "Booster") == ["Hill"]
    assert tanks_downstream(site, "source", "River") == ["Town", "Hill"]
    assert tanks_downstream(site, "main", "P9") == ["Hill"]
    with pytest.raises(InputError, match="a tank and a main"):
        check_command(site, Command(action="outage", asset="Town"))


@pytest.mark.system
@pytest.mark.parametrize("asset", ["Hill", "P9", "River"])
def test_a_plan_of_a_network_has_an_asset_isolated(tmp_path, asset):
    edited(tmp_path, yaml="id: village\ncontrol: {mode: automatic}")
    room = Room("", load_site(tmp_path / "town.yaml"))
    levels = State.initial(room.site, START).levels
    room.hear(frame(0, {f"{name}.level": level for name, level in levels.items()}))
    assert room.command("outage", asset=asset, start=at(2 * HOUR), until=at(4 * HOUR)) == ""
    plan = room.turn()
    rise = level_at(plan, 4 * HOUR, "Hill") - level_at(plan, 2 * HOUR, "Hill")
    assert plan.status != "fallback"
    if asset == "River":
        assert room.ordered(2 * HOUR)["RiverPump"] == 0
    else:  # isolated, or left to supply 13 L/s at 35 % from 133 m²
        assert rise == pytest.approx(0 if asset == "Hill" else -0.247, abs=0.03)


@pytest.mark.parametrize("began", [at(0), START.replace(year=1, month=1, day=1)])
def test_an_outage_that_is_read_after_its_expected_end_is_overdue_and_holds(began):
    room = automatic().sees(2 * HOUR, 0.5)
    assert room.command("outage", asset="lift", start=began, until=at(HOUR)) == ""
    room.job()
    assert room.ordered() == {"lift": 0} and room.actions()[-2:] == ["outage", "overdue"]
    assert "in the past" in room.command("power_limit", power_kw=5, until=at(HOUR))
    assert "90 days" in room.command("outage", asset="lift", start=START.replace(year=9999))


def test_a_restored_backup_with_a_planned_outage_comes_to_rest():
    room = low()
    room.command("force", asset="lift", state="off", until=at(HOUR))
    room.command("outage", asset="lift", start=at(240 * HOUR))
    restored = restored_state("village", room.memory, at(100), None)
    assert restored.setpoints
    assert reconcile(room.site, restored, at(8 * HOUR).timestamp()) is restored


@pytest.mark.parametrize("is_taken_out_too", [False, True])
def test_restore_plans_again_an_outage_that_a_wrong_time_began(is_taken_out_too):
    room = automatic()
    room.command("outage", asset="lift", start=at(20 * HOUR))
    planned = room.memory.outages
    for room.seconds in (21 * HOUR, 60):
        room.job()
    assert room.memory.outages[0].has_begun
    if is_taken_out_too:
        room.command("outage", asset="lift")
    assert room.command("restore", asset="lift") == ""
    assert room.memory.outages == planned and room.ordered() == {}


def test_restore_ends_an_outage_that_was_entered_while_the_clock_was_ahead():
    room = automatic()
    room.seconds = 5 * HOUR
    room.command("outage", asset="lift")
    room.seconds = 0
    assert room.command("restore", asset="lift") == "" and room.memory.outages == []


def test_restore_needs_the_kind_of_an_asset_that_shares_its_name(tmp_path):
    room = Room("", edited(tmp_path, (r"^P7 ", "Town ")))
    room.command("outage", asset="Town", kind="main")
    assert "give the `kind`" in room.command("restore", asset="Town")
    assert room.command("restore", asset="Town", kind="tank") == "" and room.memory.outages
    assert room.command("restore", asset="Town", kind="main") == "" and not room.memory.outages


def alarming(room):
    items = alarm_list(room.site, room.memory, room.twin, ServiceStatus(True, 0, []), room.now)
    return [(each.kind, each.asset) for each in items if each.asset and each.severity != "note"]


@pytest.mark.parametrize("mode", ["automatic", "advisory"])
def test_a_pump_that_runs_while_it_is_out_has_an_alarm_of_its_own(mode):
    room = Room(mode)
    room.run = failing
    room.command("outage", asset="lift")
    for seconds, count in ((0, 0), (60, 0), (600, 1), (1200, 1)):
        room.hear(frame(seconds, {"tower.level": 4 + seconds / 1e4, "lift.status": 1}))
        room.turn()
        found = [each for each in alarming(room) if each[0] != "advice_due"]
        assert found == [("runs_while_out", "lift")] * count


def test_a_main_that_only_a_person_can_close_is_advised_in_any_mode():
    def main():
        found = advice(room.site, room.memory, room.twin, room.now)
        return [(each.advised, each.status, each.by_hand) for each in found if each.asset == "main"]

    room = automatic().sees(0, 4)
    room.command("outage", asset="tower")
    assert main() == [(0, "unknown", True)]
    room.hear(frame(60, {"main.flow": 10}))
    assert main() == [(0, "differs", True)] and alarming(room) == [("advice_due", "main")]
    room.hear(frame(120, {"main.flow": 0}))
    assert main() == [(0, "follows", True)]
    room.command("restore", asset="tower")
    assert main() == []
