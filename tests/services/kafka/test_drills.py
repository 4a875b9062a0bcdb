"""Failures under a steady stream, on Apache Kafka. None may lose a frame or reuse a seq."""

import signal
import time

import pytest
from confluent_kafka import admin as rd

from tests.services.kafka.rig import NAMES, Rig, until
from tests.services.kafka.stream import Stream

SESSION_S = 6


class Drill:
    def __init__(self, rig):
        self.rig, self.roles = rig, {name: rig.serve(name) for name in ("twin", "dispatch", "api")}
        self.stream = Stream(rig, self.roles["api"])

    def replace(self, name, role):
        self.roles[name] = role
        self.stream.api = self.roles["api"]
        until(role.is_ready)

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
def running(real, broker, tmp_path_factory):
    with Rig(broker.address, tmp_path_factory.mktemp("drills"), SESSION_S) as rig:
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


def test_kill_9_of_each_role(drill):
    for name, role in dict(drill.roles).items():
        drill.stream.ask(NAMES[0])
        role.kill()
        drill.replace(name, drill.rig.serve(name))
        drill.stream.audit()


def test_the_broker_is_killed_and_comes_back(drill, broker):
    broker.kill()
    try:
        until(lambda: not any(role.is_ready() for role in drill.roles.values()))
        assert all(role.http.get("/healthz").is_success for role in drill.roles.values())
    finally:
        broker.start()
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
