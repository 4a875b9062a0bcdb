"""Failures under a steady stream, on three brokers. None may lose a frame or reuse a seq."""

import json
import signal
import time
from contextlib import nullcontext

import pytest
from confluent_kafka import admin as rd

from services.kafka.cluster import Cluster
from services.kafka.settings import read_settings
from tests.services.kafka.broker import three_brokers
from tests.services.kafka.namespaces import NEAR, can_make_namespaces, two_hosts
from tests.services.kafka.rig import NAMES, Rig, until
from tests.services.kafka.stream import Stream
from tests.services.kafka.test_cluster import done, verdict

SESSION_S = 6


class Drill:
    def __init__(self, rig):
        self.rig, self.roles = rig, {name: rig.serve(name) for name in ("twin", "dispatch", "api")}
        self.stream = Stream(rig, self.roles["api"])

    def replace(self, name, role):
        self.roles[name] = role
        self.stream.api = self.roles["api"]
        until(role.is_ready)

    def beats(self):
        """Returns once the API has heard a new heartbeat of every site."""
        before = {site: self.stream.get(site, "/heartbeat")["beat"] for site in NAMES}
        until(lambda: all(self.stream.get(s, "/heartbeat")["beat"] > before[s] for s in NAMES))

    def twins(self):
        """Returns once every site's twin has taken the newest frame that was sent before."""
        sent = max(json.loads(each)["time"] for each in self.stream.frames)[:19]
        until(lambda: all(self.stream.get(site, "/state")["time"] >= sent for site in NAMES))

    def solver(self):
        family = self.roles["dispatch"].family()
        solvers = (each for each in family if "spawn_main" in " ".join(each.cmdline()))
        return min(solvers, key=lambda each: each.create_time())  # a spare is the younger

    def hold_a_solve(self):
        """Returns once the dispatcher is waiting for a frozen solver."""
        (solver := self.solver()).suspend()
        asked = self.rig.messages("memory", NAMES[0])[-1]["commands"]
        self.stream.ask(NAMES[0])
        until(lambda: self.rig.messages("memory", NAMES[0])[-1]["commands"] != asked)
        self.stream.go_on(2)
        return solver


@pytest.fixture(scope="module")
def far_host(real):
    with two_hosts() if can_make_namespaces() else nullcontext() as far:
        yield far


@pytest.fixture(scope="module")
def brokers(far_host):
    with three_brokers(far_host and NEAR) as trio:
        yield trio


@pytest.fixture(scope="module")
def running(brokers, tmp_path_factory):
    with Rig(brokers.address, tmp_path_factory.mktemp("drills"), SESSION_S) as rig:
        rig.add_sites(NAMES)
        drill = Drill(rig)
        until(lambda: all(role.is_ready() for role in drill.roles.values()))
        drill.stream.start()
        drill.stream.audit()
        yield drill
        drill.stream.stopping.set()
        drill.stream.join()


@pytest.fixture
def drill(running):
    running.stream.go_on()
    yield running
    print(running.rig.logs())


def test_topics_have_three_replicas_and_weaker_ones_are_named(brokers, tmp_path, caplog):
    with Rig(brokers.address, tmp_path, partitions=1) as rig:
        admin = rd.AdminClient(rig.client())
        weak = {"audit": 1, "telemetry": 3}
        topics = [rd.NewTopic(f"{rig.prefix}.{name}", 1, n) for name, n in weak.items()]
        done(admin.create_topics(topics))
        assert verdict(rig, brokers.nodes[0].address) == ""
        (made,) = admin.list_topics(name := f"{rig.prefix}.memory", 60).topics.values()
        assert len(made.partitions[0].replicas) == 3 and name not in caplog.text
        for words in (
            "audit should have 3 replicas, not 1",
            "telemetry should have min.insync.replicas=2",
            "telemetry should have message.timestamp.type=LogAppendTime",
        ):
            assert words in caplog.text


def test_kill_9_of_each_role(drill):
    for name, role in dict(drill.roles).items():
        drill.stream.ask(NAMES[0])
        role.kill()
        drill.replace(name, drill.rig.serve(name))
        drill.stream.audit()


def test_a_frozen_broker_stops_no_role(drill, brokers):
    """It is the groups' coordinator, which is the worst. benchmarks/kafka_failover.py times it."""
    logs = {role.log: role.log.read_text() for role in drill.roles.values()}
    frozen = brokers.nodes[drill.rig.coordinator()].process
    frozen.send_signal(signal.SIGSTOP)
    try:
        drill.stream.go_on()
        drill.beats()
        drill.stream.replan()
        assert not any("Kafka at" in log.read_text().removeprefix(logs[log]) for log in logs)
        drill.roles["api"].kill()
        drill.replace("api", drill.rig.serve("api"))
        drill.beats()
        with Cluster(read_settings(brokers.address, None, drill.rig.environment)) as cluster:
            until(lambda: len(cluster.live_brokers()) == 2)  # where a new twin starts
        drill.twins()
    finally:
        frozen.send_signal(signal.SIGCONT)
    drill.stream.audit()


def test_a_worker_that_is_cut_off_loses_its_sites_and_gets_them_back(drill, brokers, far_host):
    if not far_host:
        pytest.skip("needs iproute2, nftables and the right to make network namespaces")

    def near_ones_hold(count):
        return all(drill.roles[name].metric("partitions") == count for name in names)

    names, where = ("twin", "dispatch"), {"launcher": far_host.launcher}
    far = drill.rig.serve(*names, address=brokers.far_address, **where)
    until(lambda: near_ones_hold(2))
    drill.stream.replan()
    with far_host.cut_off():
        until(lambda: near_ones_hold(4))
        drill.beats()
        drill.stream.replan()
        until(lambda: "Kafka at" in far.log.read_text())
    until(lambda: near_ones_hold(2))
    drill.stream.audit()
    far.process.terminate()
    assert far.process.wait(60) == 0
    until(lambda: near_ones_hold(4))


def test_the_brokers_are_killed_and_come_back(drill, brokers):
    brokers.kill()
    try:
        until(lambda: not any(role.is_ready() for role in drill.roles.values()))
        assert all(role.http.get("/healthz").is_success for role in drill.roles.values())
    finally:
        brokers.start()
    until(lambda: all(role.is_ready() for role in drill.roles.values()))
    drill.stream.audit()


def test_workers_are_added_and_removed(drill):
    added = {name: drill.rig.serve(name) for name in ("twin", "dispatch")}
    until(lambda: all(role.metric("partitions") == 2 for role in added.values()))
    drill.stream.audit()
    assert added["twin"].metric("frames_total") and added["dispatch"].metric("plans_total")
    for role in added.values():
        role.process.terminate()
    assert [role.process.wait(60) for role in added.values()] == [0, 0]
    drill.stream.audit()


def test_a_solve_may_outlast_the_session(drill):
    log = drill.roles["dispatch"].log
    before, solver, began = log.read_text(), drill.hold_a_solve(), time.monotonic()
    while time.monotonic() < began + 1.5 * SESSION_S:
        assert drill.roles["dispatch"].is_ready()
        drill.stream.go_on(1)
    solver.resume()
    drill.stream.audit()
    assert "dropped" not in log.read_text().removeprefix(before)


def test_frozen_workers_that_wake_up_are_not_heard(drill):
    frozen = {name: drill.roles[name] for name in ("twin", "dispatch")}
    before = frozen["dispatch"].log.read_text()
    drill.hold_a_solve()
    for name, role in frozen.items():
        role.signal_all(signal.SIGSTOP)
        drill.roles[name] = drill.rig.serve(name)
    until(lambda: all(drill.roles[name].metric("partitions") == 4 for name in frozen))
    drill.stream.replan()
    for role in frozen.values():
        role.signal_all(signal.SIGCONT)
    until(lambda: "a plan was dropped" in frozen["dispatch"].log.read_text().removeprefix(before))
    until(lambda: all(role.metric("partitions") == 2 for role in frozen.values()))
    drill.stream.audit()


def test_all_roles_start_again_from_compacted_topics(drill):
    rig, topics = drill.rig, ("state", "memory", "twin-changelog")
    eager = {"segment.ms": "500", "min.compaction.lag.ms": "0", "min.cleanable.dirty.ratio": "0"}
    entries = [
        rd.ConfigEntry(key, value, incremental_operation=rd.AlterConfigOpType.SET)
        for key, value in eager.items()
    ]
    admin = rd.AdminClient(rig.client())
    for topic in topics:
        resource = rd.ConfigResource("topic", f"{rig.prefix}.{topic}", incremental_configs=entries)
        admin.incremental_alter_configs([resource])[resource].result(60)
    drill.stream.replan()
    for topic in topics:
        until(lambda: min(each.offset() for each in rig.records(topic)) > 0, every=1)  # noqa: B023
    for role in rig.roles:
        role.kill()
    for name, role in {name: rig.serve(name) for name in drill.roles}.items():
        drill.replace(name, role)
    drill.stream.audit()
