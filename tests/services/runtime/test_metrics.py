import re
import time
from collections import Counter
from contextlib import closing
from types import SimpleNamespace

import httpx
import psutil
import pytest
from msgspec.structs import replace
from prometheus_client import CollectorRegistry, Gauge, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from dispatch.plan import Event
from dispatch.schedule import Schedule
from services.api.access import Access
from services.api.app import create_app
from services.api.server import listen, serving, url_of
from services.api.tokens import Caller, Tokens, issue
from services.dispatcher.commands import Command
from services.dispatcher.model_state import Learning, model_checksum
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.fleet import Fleet
from services.runtime.messages import HeartbeatMessage
from services.runtime.metrics import MAX_EVENT_LABELS, Metrics
from services.runtime.site_gauges import GAUGES, exposition
from tests.services.explain.plans import learnt
from tests.services.runtime.scrapes import documented, samples
from tests.services.village import START, at, message, plan_of, village

# Those of the first release. Dashboards and rules that users have written depend on them.
PROMISED = """
frames_total readings_total old_frames_total triggers_total faulty_readings pumps_out_of_service
rejected_total unknown_tags tank_level_meters tank_level_age_seconds tank_level_sigma_meters
clock_lead_seconds plans_total plan_causes_total plan_status plan_age_seconds plan_cost
plan_baseline_cost plan_violations plan_demand_cubic_meters plan_shortfall_cubic_meters
plan_ration_cubic_meters drought_stage setpoints_total dispatch_faults_total solve_seconds
worker_starts_total storage_failing lag_messages partitions
"""


@pytest.fixture
def clock():
    return SimpleNamespace(s=0.0)


@pytest.fixture
def journal(tmp_path, clock):
    site = village(control={"mode": "automatic"}, planning={"reserve": "25%"})
    with closing(SqliteBus(tmp_path)) as bus:
        yield EmbeddedBackend([site], bus, lambda: START.timestamp() + clock.s)


def scrape(metrics):
    return samples(metrics.text().decode())


def test_the_manual_lists_each_metric_with_its_labels(journal):
    metrics, plan = Metrics(journal), plan_of(0, Schedule())
    metrics.ingested(journal.ingest([message(0, {"tower.level": 4})]).counts)
    metrics.planned(replace(plan, gap=0.1, causes=[Event("first", "", "")]), 1)
    metrics.watch("twin", lambda: 0, lambda: 4)
    text = metrics.text().decode()
    found = {name: {"site", *labels} for name, (_, *labels) in GAUGES.items()}
    for family in text_string_to_metric_families(text):
        if family.samples and not family.name.endswith("_created"):
            name = family.name.removeprefix("clearwell_") + "_total" * (family.type == "counter")
            found[name] = family.samples[0].labels.keys() - {"le"}
    assert found == documented()
    assert set(PROMISED.split()) <= found.keys()
    assert all(name.startswith("clearwell_") for name in re.findall(r"# TYPE (\S+)", text))


def test_each_rejection_has_its_reason(journal):
    good, metrics = message(0, {"tower.level": 4}), Metrics(journal)
    batch = [good, b"{", b"[]", good.replace(b"village", b"hamlet"), message(0, {"x": 1e300})]
    batch += [message(3 * 86400, {}), good.replace(b"2026", b"1970"), good + b" " * 2**23]
    metrics.ingested(journal.ingest(batch).counts)
    values = scrape(metrics)
    reasons = {key[1]: count for key, count in values.items() if key[0] == "rejections_total"}
    once = dict.fromkeys(["unknown_site", "value", "too_large"], 1)
    assert reasons == once | {"malformed": 2, "time": 2, "twin_fault": 0}
    assert values["rejected_total",] == 7


def test_a_pumps_figures_have_their_source_and_its_wear_is_absent_until_learnt(journal, clock):
    clock.s, readings = 1800, {"lift.status": 1, "lift.flow": 20, "lift.power": 12}
    journal.ingest([message(seconds, readings) for seconds in (0, 900, 1800)])
    values = scrape(Metrics(journal))
    energy = values["pump_energy_joules_per_cubic_meter", "lift", "village", "measured"]
    assert energy == pytest.approx(12e3 / 0.02, rel=1e-3)
    assert not [key for key in values if key[0].startswith("pump_wear")]
    worn = learnt(journal.sites["village"], "lift", efficiency=0.85)
    journal.update("village", lambda _: worn, 0)
    assert scrape(Metrics(journal))["pump_wear_ratio", "lift", "efficiency", "village"] == 0.15


def test_a_poor_prediction_shows_with_the_margin_that_it_adds(journal):
    assert scrape(Metrics(journal))["model_verdict", "village", "untested"] == 1
    site = journal.sites["village"]
    poor = Learning(model=model_checksum(site)).scored(site, {"tower": 2.0}, 0.0)
    journal.update("village", lambda before: replace(before, learning=poor), 0)
    values = scrape(Metrics(journal))
    assert [values["model_verdict", "village", each] for each in ("untested", "poor")] == [0, 1]
    assert values["prediction_error_meters", "village", "tower"] == 2
    assert values["tank_extra_margin_meters", "village", "tower"] == 1


def test_ages_grow_and_a_level_is_estimated_when_nothing_comes(journal, clock):
    journal.ingest([message(0, {"tower.level": 4, "lift.status": 1})])
    clock.s = 60
    journal.ingest([message(60, {"lift.status": 1})])
    journal.beat(
        [
            HeartbeatMessage(
                site="village",
                beat=1,
                time=at(60),
                mode="automatic",
                seq=0,
                sent=journal.wall(),
                lasts_s=30,
            )
        ]
    )
    fresh, clock.s = scrape(Metrics(journal)), 3600
    stale = scrape(Metrics(journal))
    assert fresh["pumps_running", "lift", "village"] == fresh["heartbeat_alive", "village"] == 1
    assert ("tank_level_estimate_meters", "village", "tower") not in fresh
    assert stale["telemetry_age_seconds", "village"] == 3540
    assert stale["sensor_age_seconds", "level", "village"] == 3600
    assert stale["heartbeat_age_seconds", "village"] == 3540
    assert stale["heartbeat_alive", "village"] == 0
    # An hour of 20 L/s in and 10 L/s out, over 100 m².
    assert stale["tank_level_estimate_meters", "village", "tower"] == pytest.approx(4.36, abs=0.01)


def test_an_hour_of_pumping_is_36_megajoules(journal, clock):
    for clock.s in range(0, 3601, 300):
        journal.ingest([message(clock.s, {"tower.level": 4 + clock.s / 1e4, "lift.status": 1})])
    assert scrape(Metrics(journal))["today_energy_joules", "village"] == pytest.approx(10e3 * 3600)


def test_a_fault_tag_names_the_pump(journal):
    journal.ingest([message(0, {"lift.fault": 1})])
    assert scrape(Metrics(journal))["asset_failed", "lift", "village"] == 1


def test_commands_show_in_the_mode_the_overrides_and_the_reserve(journal):
    metrics = Metrics(journal)
    before = scrape(metrics)
    for command in (
        Command(action="reserve", asset="tower", level_m=3),
        Command(action="force", asset="lift", state="off", until=at(3600)),
        Command(action="mode", mode="approve-first"),
    ):
        assert not journal.command("village", command)
    after = scrape(metrics)
    changes = {
        ("tank_reserve_meters", "village", "tower"): (2, 3),
        ("tank_top_meters", "village", "tower"): (8, 8),
        ("overrides", "force", "village"): (0, 1),
        ("overrides", "reserve", "village"): (0, 1),
        ("control_mode", "automatic", "village"): (1, 0),
        ("control_mode", "approve-first", "village"): (0, 1),
    }
    assert {key: (before[key], after[key]) for key in changes} == changes


def test_a_worker_says_nothing_of_a_site_that_is_not_its_own():
    names = {key[0] for key in scrape(Metrics(Fleet([village()]), plans=False))}
    assert not names & GAUGES.keys()


def test_one_sites_fault_does_not_spoil_the_scrape(tmp_path, caplog):
    with closing(SqliteBus(tmp_path)) as bus:
        journal = EmbeddedBackend([village(id="broken"), village()], bus)
        journal.controller_states["broken"] = None
        assert scrape(Metrics(journal))["tank_top_meters", "village", "tower"] == 8
    assert "broken: some gauges" in caplog.text


@pytest.mark.parametrize("tank", ["tower", 'the "old" one', "a\\n\\", "two\nlines", "São {1},"])
def test_gauges_are_written_as_the_client_library_writes_them(tank):
    name, registry = "tank_level_meters", CollectorRegistry()
    gauge = Gauge(f"clearwell_{name}", GAUGES[name][0], ["site", "tank"], registry=registry)
    gauge.labels("town", tank).set(4.25)
    assert generate_latest(registry) in exposition([("town", (name, 4.25, tank))])


def test_made_up_causes_cannot_multiply_the_series(journal):
    metrics, causes = Metrics(journal), [Event(f"kind-{n}", "", "") for n in range(500)]
    metrics.planned(replace(plan_of(0, Schedule()), causes=causes), 0)
    assert Counter(key[0] for key in scrape(metrics))["plan_causes_total"] == MAX_EVENT_LABELS + 1


def test_the_process_is_measured_and_one_that_is_gone_is_left_out(journal):
    metrics = Metrics(journal)
    metrics.processes.follow("solver", lambda: None)
    values, own = scrape(metrics), psutil.Process()
    memory = values["process_resident_memory_bytes", "main"]
    assert memory == pytest.approx(own.memory_info().rss, rel=0.1)
    assert values["process_cpu_seconds_total", "main"] == pytest.approx(time.process_time(), abs=1)
    assert not any("solver" in key for key in values)


def test_requests_are_counted_whoever_refuses_them(journal, tmp_path):
    token = issue(tmp_path / "tokens", Caller("wall", "viewer"))
    access, listener = Access(tokens=Tokens(tmp_path / "tokens")), listen(0)
    metrics, bearer = Metrics(journal, lambda: "not yet"), {"Authorization": f"Bearer {token}"}
    with (
        listener,
        serving(lambda stopping: create_app(journal, metrics, stopping, access), listener),
        httpx.Client(base_url=url_of(listener), trust_env=False) as client,
    ):
        client.get("/metrics")
        client.post("/api/v1/telemetry", headers=bearer)
        client.get("/api/v1/sites/hamlet", headers=bearer)
        assert client.get("/readyz").status_code == 503
        values = samples(client.get("/metrics", headers=bearer).text)
    counted = {key[1]: n for key, n in values.items() if key[0] == "refused_requests_total" and n}
    assert counted == {"401": 1, "403": 1, "404": 1}
