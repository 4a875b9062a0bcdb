"""The life cycle of alarms, on a host with no threads whose clock the test moves."""

import random
import threading
from contextlib import closing

import pytest
from msgspec.structs import replace

from dispatch.plan import Violation
from dispatch.schedule import Schedule
from services.dispatcher.alarm_state import HISTORY_KEPT, AlarmState, answer_alarm
from services.dispatcher.commands import Command
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.explain.alarms import AttentionItem
from services.explain.annunciator import scan, summary
from services.runtime.alarm_monitor import AlarmMonitor
from services.runtime.heartbeat import HeartbeatThread
from tests.services.village import at, message, plan_of, village

LOW = "below_reserve:tower"  # the reserve is 0.8 m


class Shift:
    def __init__(self, bus):
        self.bus, self.seconds = bus, 0
        self.restart()

    def restart(self):
        self.host = EmbeddedBackend([village()], self.bus, lambda: at(self.seconds).timestamp())

    def wait(self, seconds, readings=None):
        """The dispatcher is alive throughout."""
        self.seconds += seconds
        HeartbeatThread(self.host, threading.Event()).round()
        if readings:
            self.host.ingest([message(self.seconds, readings)])
        AlarmMonitor(self.host, threading.Event(), {}).check("village")
        return self.shown()

    def level(self, metres, later=900):
        return self.wait(later, {"tower.level": metres})

    def shown(self):
        return [(a.id, a.active, a.acknowledged) for a in self.host.alarm_summary("village")]

    def do(self, action, alarm=LOW, **keys):
        name = f"{action} {self.host.controller_states['village'].audited}"
        command = Command(id=name, action=action, alarm=alarm, by="ana", **keys)
        return self.host.command("village", command)

    def history(self):
        return [each.event for each in self.host.controller_states["village"].alarms.history]


@pytest.fixture
def shift(tmp_path):
    with closing(SqliteBus(tmp_path)) as bus:
        yield Shift(bus)


def test_an_alarm_that_clears_unseen_stays_until_it_is_acknowledged(shift):
    assert shift.level(0.7) == [(LOW, True, False)]
    assert shift.level(0.9) == shift.level(1.0) == [(LOW, False, False)]
    shift.restart()
    assert shift.do("acknowledge") == ""
    assert shift.shown() == shift.level(1.0) == []
    assert shift.history() == ["raised", "cleared", "acknowledged"]
    assert "no alarm 'below_reserve:tower'" in shift.do("acknowledge")
    assert shift.level(0.7) == [(LOW, True, False)]


def test_an_acknowledgement_survives_a_restart_and_ends_when_the_alarm_gets_worse(shift):
    shift.level(0.7)
    shift.do("acknowledge", note="seen")
    shift.restart()
    assert shift.level(0.55) == [(LOW, True, True)]
    [alarm], [entry] = shift.host.alarm_summary("village"), shift.host.audit("village", None)
    assert (alarm.raised, alarm.by, alarm.severity) == (at(900), "ana", "warning")
    assert "0.55 m" in alarm.message
    assert (entry.action, entry.by, entry.note) == ("acknowledge", "ana", "seen")
    assert shift.level(0.3) == [(LOW, True, False)]
    assert shift.history() == ["raised", "acknowledged", "worsened"]


def test_a_level_that_ripples_on_its_limit_is_announced_once(shift):
    shift.level(0.74)
    shift.do("acknowledge")
    for metres in (0.78, 0.74, 0.79, 0.76):  # inside the deadband
        assert shift.level(metres) == [(LOW, True, True)]
    for metres in (0.82, 0.74) * 5:  # beyond it, but within the off-delay
        shift.level(metres, later=60)
    assert shift.shown() == [(LOW, True, True)]
    assert shift.history() == ["raised", "acknowledged"]


def test_one_bad_reading_is_no_alarm_but_a_minute_of_them_is(shift):
    bad, good = ({"tower.level": 4, "lift.flow": (0, each)} for each in ("bad", "good"))
    assert shift.wait(1, bad) == shift.wait(30, good) == shift.wait(30, bad) == []
    assert shift.wait(59, bad) == []
    assert shift.wait(1, bad) == [("sensor:lift", True, False)]


def test_a_shelved_alarm_is_silent_until_its_end_and_is_then_announced_again(shift):
    shift.level(0.7)
    assert "24 hours at most" in shift.do("shelve", until=at(90_000))
    assert "not shelved" in shift.do("unshelve")
    assert shift.do("shelve", until=at(4500)) == ""
    assert shift.level(0.9) == shift.level(0.9) == [(LOW, False, True)]
    shift.restart()
    assert shift.level(0.7) == [(LOW, True, True)]
    assert shift.level(0.7) == [(LOW, True, False)]
    assert shift.history() == ["raised", "shelved", "cleared", "raised", "unshelved"]


def test_a_silence_neither_clears_a_low_tank_nor_adds_its_consequences(shift):
    shift.level(0.7)
    assert shift.wait(7200) == [("stale", True, False), (LOW, True, False)]
    assert [each.suppressed for each in shift.host.alarm_summary("village")] == [False, True]


def test_a_dead_dispatcher_is_shown_at_once_and_recorded_when_it_is_back(shift):
    shift.level(4)
    shift.seconds += 600
    assert shift.shown() == [("no_heartbeat", True, False)]
    shift.restart()
    (heartbeat := HeartbeatThread(shift.host, threading.Event())).round()
    monitor = AlarmMonitor(shift.host, threading.Event(), heartbeat.lapses)
    monitor.check("village")
    monitor.check("village")
    [alarm] = shift.host.alarm_summary("village")
    assert (alarm.active, "no heartbeat for 10 min" in alarm.message) == (False, True)


def test_customers_without_water_come_before_a_short_run(shift):
    limits = ["min_run", "reserve", "end_level", "max_starts", "supply"]
    broken = [Violation(limit, "x", at(3600), 1, "s", limit) for limit in limits]
    plan = replace(plan_of(0, Schedule()), status="relaxed", violations=broken)
    shift.host.update("village", lambda state: replace(state, plan=plan), 0)
    assert shift.level(4) == [("relaxed", True, False)]
    [alarm] = shift.host.alarm_summary("village")
    assert alarm.severity == "alarm"
    assert alarm.message.startswith("Forecast: supply. Forecast: min_run.")


def low(*tanks):
    return [AttentionItem("warning", "below_reserve", name, f"{name} is low.") for name in tanks]


def test_many_tanks_at_once_are_one_alarm_and_a_later_one_is_another():
    state = scan(AlarmState(), low(*"abcdef"), at(0))
    state = scan(state, items := low(*"abg"), at(60))
    found = summary(state, items, at(60))
    assert [(each.id, each.assets) for each in found] == [
        ("below_reserve", ["a", "b"]),
        ("below_reserve:g", ["g"]),
    ]
    assert (
        state.history[0].message == "a is low. b is low. c is low. There are 3 more of this kind."
    )


def test_whatever_comes_and_goes_nothing_is_hidden_and_the_history_is_bounded():
    chance, state, ever = random.Random(1), AlarmState(), set()
    for step in range(400):
        tanks, moment = {name for name in "abcdef" if chance.random() < 0.3}, at(200 * step)
        state = scan(state, items := low(*sorted(tanks)), moment)
        assert scan(state, items, moment) == state  # so a quiet site causes no writes
        shown = summary(state, items, moment)
        assert {name for each in shown if each.active for name in each.assets} == tanks
        assert (ever := ever | state.alarms.keys()) == {each.id for each in shown}
    assert len(state.history) == HISTORY_KEPT < state.logged


def test_the_alarm_of_a_dead_dispatcher_keeps_its_time_and_can_be_acknowledged(shift):
    shift.level(4)
    lapsed = at(shift.seconds + village().control.heartbeat_lasts)
    for _ in range(2):
        shift.seconds += 300
        assert [each.raised for each in shift.host.alarm_summary("village")] == [lapsed]
    assert shift.do("acknowledge", "no_heartbeat") == ""
    assert shift.shown() == [("no_heartbeat", True, True)]


def scans(state, items, *seconds):
    for each in seconds:
        state = scan(state, items, at(each))
        assert scan(state, items, at(each)) == state
    return state


def acknowledged(state, alarm):
    return answer_alarm(state, Command(action="acknowledge", alarm=alarm), at(0))[0]


def unheard(state):
    return [name for name, each in state.alarms.items() if not each.acknowledged]


def test_a_second_trip_of_a_pump_that_had_left_a_grouped_alarm_is_announced():
    def trips(names):
        return [AttentionItem("alarm", "out_of_service", name, name) for name in names]

    state = acknowledged(scans(AlarmState(), trips("abcd"), 0), "out_of_service")
    state = scans(scans(state, trips("d"), 100), trips("ad"), 130)
    assert unheard(state) == []  # within its off-delay
    state = scans(scans(state, trips("d"), 200, 300), trips("ad"), 400)
    assert unheard(state) == ["out_of_service:a"]


@pytest.mark.parametrize("is_one_item", [False, True])
def test_advice_for_one_more_asset_is_announced_after_its_on_delay(is_one_item):
    def due(names):
        if is_one_item:
            return [AttentionItem("warning", "advice_due", "", names, [*names])]
        return [AttentionItem("warning", "advice_due", name, name) for name in names]

    state = acknowledged(scans(AlarmState(), due("abcd"), 0, 180), "advice_due")
    state = scans(state, due("abcde"), 1000, 1179)
    assert unheard(state) == []
    assert unheard(scans(state, due("abcde"), 1180)) == ["advice_due"]


@pytest.mark.parametrize(
    ("cause", "effect", "is_raised"),
    [
        ("shortfall", AttentionItem("alarm", "relaxed", "n", ""), True),
        ("shortfall", AttentionItem("warning", "relaxed", "n", ""), False),
        ("out_of_service", AttentionItem("alarm", "sensor", "1", "", is_node=True), True),
        ("out_of_service", AttentionItem("warning", "sensor", "1", "", is_node=True), True),
        ("out_of_service", AttentionItem("warning", "sensor", "1", ""), False),
    ],
)
def test_a_cause_explains_only_warnings_and_only_of_its_own_asset(cause, effect, is_raised):
    state = scans(AlarmState(), [AttentionItem("alarm", cause, "1", ""), effect], 0, 100, 200)
    assert len(state.alarms) == 1 + is_raised
    assert not any(each.suppressed for each in state.alarms.values())


@pytest.mark.parametrize(("bad_s", "raised"), [(50, ["sensor:p"]), (10, [])])
def test_a_sensor_that_is_bad_for_most_of_each_minute_raises_a_warning(bad_s, raised):
    state, bad = AlarmState(), [AttentionItem("warning", "sensor", "p", "bad")]
    for seconds in range(0, 600, 10):
        state = scans(state, bad if seconds % 60 < bad_s else [], seconds)
    assert list(state.alarms) == raised and len(state.history) == len(raised)
