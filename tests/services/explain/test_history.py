"""The history and the savings of past days, through the API, against sums worked by hand."""

import csv
import io
import json
from contextlib import closing, contextmanager

import httpx
import numpy as np
import pytest
from msgspec.json import encode
from msgspec.structs import replace

from dispatch.plan import Costs, Outcome
from dispatch.schedule import Schedule
from services.api.app import create_app
from services.api.server import listen, serving, url_of
from services.dispatcher.alarm_state import Alarm
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.plan_log import with_plan
from services.embedded import state_folder
from services.embedded.backup import back_up, restore
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.explain.archive import HistoryRecord
from services.explain.baseline import new_ledger
from services.explain.savings import cost_today
from services.runtime.messages import Message, Topic
from services.runtime.metrics import Metrics
from telemetry.twin import fold
from tests.services.village import at, frame, message, plan_of, village

HOUR, DAY = 3600, 86400
FIRST_DAY = "from=2026-03-02&until=2026-03-03"


def readings(seconds, tank="tower"):
    """The pump runs from 00:00 to 06:00 and from 18:00 to 24:00."""
    hour = seconds / HOUR % 24
    on, level = float(not 6 <= hour < 18), np.interp(hour, [0, 6, 18, 24], [4, 6.16, 1.84, 4])
    found = {"lift.status": on, "lift.power": 10 * on, "well.flow": 20 * on}
    return found | {f"{tank}.level": float(level)}


class Host:
    """The embedded host with no dispatcher. Its wall clock is far ahead, so no frame is early."""

    def __init__(self, backend, http):
        self.backend, self.http = backend, http

    def send(self, hours, ledgers=False, tank="tower", late_s=0):
        times = range(round(hours[0] * HOUR) + late_s, round(hours[1] * HOUR) + 1, 1800)
        for some in np.array_split(times, len(times) // 4 if ledgers else 1):
            batch = self.backend.ingest([message(s, readings(s, tank)) for s in some.tolist()])
            assert not batch.refusals
            if ledgers:
                self.change(self._with_ledger)

    def change(self, change):
        self.backend.update("village", change, 0)

    def get(self, route):
        return self.http.get(f"/api/v1/sites/village/{route}").raise_for_status()

    def _with_ledger(self, state):
        site, twin = self.backend.sites["village"], self.backend.twin("village")
        ledger = new_ledger(site, twin, state, None, lambda task, _: task())
        return replace(state, ledger=ledger or state.ledger)


@contextmanager
def hosted(folder, site=None):
    with closing(SqliteBus(folder)) as bus, listen(0) as listener:
        backend = EmbeddedBackend([site or village()], bus)
        with (
            serving(lambda stopping: create_app(backend, Metrics(backend), stopping), listener),
            httpx.Client(base_url=url_of(listener), trust_env=False, timeout=60) as http,
        ):
            yield Host(backend, http)


@pytest.mark.system
def test_days_outlast_a_restart_a_backup_and_a_new_site_file(tmp_path):
    with hosted(tmp_path / "a") as host:
        host.send((0, 30), ledgers=True)
    with hosted(tmp_path / "a") as host:
        host.send((30.5, 51), ledgers=True)
        past, saved = host.get(f"history?{FIRST_DAY}").json(), host.get("savings").json()
        report = host.get("savings.html").text
    assert past["times"][::96] == ["2026-03-02T00:00:00Z", "2026-03-03T00:00:00Z"]
    assert past["levels_m"]["tower"][::24] == [4, 6.16, 4, 1.84, 4]
    assert past["power_kw"]["grid"] == [10] * 24 + [0] * 48 + [10] * 25
    assert past["prices_per_kwh"]["grid"] == [0.1] * 24 + [0.3] * 72 + [0.1]
    runs = [(run["from"][11:16], run["until"][11:16]) for run in past["runs"]["lift"]]
    assert runs == [("00:00", "06:00"), ("18:00", "00:00")]

    *ended, today = saved["days"]
    for day in ended:  # 60 kWh at 0.1 and at 0.3, and 864 m³ at 0.1
        assert (day["energy_kwh"], day["cost"], day["compared_hours"]) == (120, 110.4, 24)
        assert day["volume_m3"] == pytest.approx(864, rel=0.02)
    assert today["ongoing"] and today["saving"] is None
    total = saved["total"]
    assert saved["weeks"] == saved["months"] == [total] and total["cost"] == 220.8
    # Local control pumps for 2 h 47 min from midnight, and then rests and runs for twice as long.
    starts = np.arange(-1, 16, 4) / 0.36
    runs = np.clip([starts, starts + 2 / 0.36], 0, 48)
    cheap = sum(np.diff(runs.clip(day, day + 6), axis=0).sum() for day in (0, 24))
    hours = np.diff(runs, axis=0).sum()
    billed = cheap + 3 * (hours - cheap) + 7.2 * hours
    assert total["baseline_cost"] - total["stored_worth"] == pytest.approx(billed, rel=0.01)
    assert total["stored_worth"] == pytest.approx(72 * (24 - hours) * 0.135, rel=0.15)
    assert total["saved"] == pytest.approx(total["baseline_cost"] - 220.8, abs=0.01)
    assert f"{total['saved']:.2f} EUR less than local control" in report and "<script" not in report

    back_up(tmp_path / "a", tmp_path / "backup")
    restore(tmp_path / "backup", tmp_path / "b")
    tank = {"area": "100 m2", "max_level": "8 m", "level": "4 m"}
    pipes = {"main": {"from": "tower", "to": "homes"}, "feed": {"from": "tower", "to": "new"}}
    with hosted(tmp_path / "b", village(tanks={"new": tank, "tower": tank}, pipes=pipes)) as host:
        assert host.get(f"history?{FIRST_DAY}").json() == past
        assert host.get("savings").json()["total"] == total


@pytest.mark.system
def test_late_days_are_priced_and_a_silence_is_a_gap(tmp_path):
    with hosted(tmp_path) as host:
        host.send((0, 2), late_s=60)
        host.send((5, 49), late_s=60)  # no frame falls on midnight
        past, saved = host.get(f"history?{FIRST_DAY}").json(), host.get("savings").json()
    known = [level is not None for level in past["levels_m"]["tower"]]
    assert past["times"][0] == "2026-03-02T00:15:00Z"
    assert known == [True] * 6 + [False] * 14 + [True] * 76
    first, second, _ = saved["days"]
    assert (first["hours"], second["hours"], second["energy_kwh"]) == (20.48, 24, 120)
    assert second["cost"] == pytest.approx(110.4) and saved["total"]["saving"] is None


@pytest.mark.system
def test_the_last_day_of_a_month_is_charged_at_its_own_tier(tmp_path):
    tiers = [{"up_to": "500 m3", "price": "0 /m3"}, {"price": "1 /m3"}]
    well = {"contract": {"per": "month", "bought": "500 m3", "tiers": tiers}}
    with hosted(tmp_path, village(sources={"well": well}, billing_day=3)) as host:
        host.send((0, 25))
        assert host.get("savings").json()["days"][0]["cost"] == pytest.approx(24 + 864)


@pytest.mark.system
def test_no_plan_or_alarm_is_lost_or_repeated_between_batches(tmp_path):
    def logged(n, state):
        plan = replace(plan_of(60 * n, Schedule()), id=str(n), cause="=cause")
        alarm = Alarm(
            id="a", kind="a", asset="", assets=[], severity="alarm", message=str(n), raised=at(0)
        )
        alarms = state.alarms
        for event in ("raised", "worsened", "acknowledged", "shelved", "cleared"):
            alarms = alarms.with_event(alarm, event, at(60 * n))
        return replace(state, plan_log=with_plan(state.plan_log, plan), alarms=alarms)

    with hosted(tmp_path) as host:
        for n in range(55):
            host.change(lambda state: logged(n, state))  # noqa: B023
        past, sheet = host.get(f"history?{FIRST_DAY}").json(), host.get(f"logbook.csv?{FIRST_DAY}")
    assert [plan["id"] for plan in past["plans"]] == [str(n) for n in range(55)]
    assert [event["number"] for event in past["alarms"]] == list(range(1, 276))
    assert sheet.text.count("'=cause") == 55


@pytest.mark.system
def test_names_stay_text_and_a_bad_period_is_refused(tmp_path):
    tank, lift = "=1+1", {"from": "well", "flow": "20 L/s", "power": "10 kW"}
    site = village(
        name="<b>",
        timezone="America/Sao_Paulo",
        tanks={tank: {"area": "100 m2", "max_level": "8 m", "level": "4 m"}},
        pumps={"lift": lift | {"to": tank}},
        pipes={"main": {"from": tank, "to": "homes"}},
    )
    with hosted(tmp_path, site) as host:
        host.send((0, 4), tank=tank)
        sheet = host.get(f"history.csv?{FIRST_DAY}").content.decode("utf-8-sig")
        assert "<b>" not in host.get("savings.html").text
        assert host.get("savings.csv?by=month").text.splitlines()[1].startswith("2026-03-01,")
        assert host.get("history?from=2020-01-01&until=2020-01-02").json()["times"] == []
        for query in ("from=monday", "until=2026-03-02T07:00", "from=2026-03-02&until=2026-03-02"):
            reply = host.http.get(f"/api/v1/sites/village/history?{query}")
            assert reply.status_code == 422 and "must be" in reply.json()["detail"]
        later = {"v": 2, "site": "village", "since": 0, "until": 2**31, "packed": ""}
        host.backend.bus.publish([Message(Topic.HISTORY, "village", json.dumps(later).encode())])
        assert "a later release" in host.http.get("/api/v1/sites/village/history").text
    first = next(csv.DictReader(io.StringIO(sheet)))
    assert (first["time"], first["'=1+1.level (m)"]) == ("2026-03-02T00:00:00-03:00", "5.08")


def test_the_oldest_days_go_and_a_wrong_year_deletes_no_more(tmp_path, monkeypatch):
    def record(site, day):
        value = HistoryRecord(site=site, since=day * DAY, until=(day + 1) * DAY, packed=b"")
        return Message(Topic.HISTORY, site, encode(value))

    def kept(site):
        return [json.loads(each)["since"] // DAY for each in bus.history(site, 0, 1e12)]

    with closing(SqliteBus(tmp_path)) as bus:
        bus.publish([record("b", 0), *(record("a", day) for day in [*range(800), 40_000])])
        assert kept("a") == [*range(69, 800), 40_000] and kept("b") == [0]
    monkeypatch.setattr(state_folder, "HISTORY_BYTES", 2000)
    with closing(SqliteBus(tmp_path)) as bus:
        bus.publish([record("a", 800)])
        assert 10 < len(kept("a")) < 20 and kept("b") == [0]


def test_a_day_that_looks_expensive_at_14_00_is_projected_to_its_saving():
    """We pump in the morning at a middling price, and local control in the expensive evening."""
    rates = {"00:00": 0.1, "06:00": 0.2, "12:00": 0.1, "19:00": 0.5}
    tariff = {"rates": [{"from": time, "price": f"{p} /kWh"} for time, p in rates.items()]}
    site = village(tariffs={"grid": tariff}, sources={"well": {}})
    twin, state, shown, hours = None, ControllerState(), {}, [14, 19, 24, 38]

    def level(hour):
        return float(np.interp(hour, [0, 1, 6, 12, 14, 19, 24], [4, 4.36, 2.56, 4.72, 4, 5.8, 4]))

    rest = Outcome(
        Costs(),
        10,
        [HOUR * (hour - 14) for hour in hours],
        {"tower": [level(hour) for hour in hours]},
        {"well": [0.02, 0, 0.01]},
        {"lift": [10, 0, 5]},
        {"grid": [0.1, 0.5, 0.1]},
        {},
    )
    plan = replace(plan_of(14 * HOUR, Schedule()), outcome=rest)
    for seconds in [*range(0, DAY, 300), DAY - 1]:
        on = float(seconds // HOUR in (0, *range(6, 12), *range(14, 19)))
        read = {"tower.level": level(seconds / HOUR), "lift.status": on, "lift.power": 10 * on}
        twin = fold(site, twin, frame(seconds, read | {"well.flow": 20 * on}))[0]
        if seconds in (14 * HOUR, DAY - 1):
            state = replace(state, ledger=new_ledger(site, twin, state, None, lambda f, _: f()))
            shown[seconds] = cost_today(site, twin, state.ledger, twin.time, plan)
            short = replace(plan, outcome=replace(rest, times_s=[0, 600, 1200, 1800]))
            assert cost_today(site, twin, state.ledger, twin.time, short).projected is None
    afternoon, night = shown.values()
    assert afternoon.saving < -0.13 and night.saving > 0.24
    assert (night.cost, afternoon.projected.cost) == pytest.approx((1 + 12 + 5,) * 2)
    assert afternoon.projected.saving == pytest.approx(night.saving, abs=0.01)
