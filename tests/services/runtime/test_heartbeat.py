"""The heartbeat proves the dispatcher, and nothing else keeps it going."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest

from services.api.views import site_heartbeat
from services.dispatcher.authority.approval import JobResult
from services.dispatcher.commands import Command
from services.dispatcher.planning.fallback import bare_hand_back
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime import heartbeat, loop
from services.runtime.ingest import IngestBatch
from services.runtime.messages import BusError, Topic
from services.runtime.metrics import Metrics
from services.runtime.worker import Worker
from tests.services.kafka.rig import until
from tests.services.runtime.scrapes import samples
from tests.services.village import message, village

BRIEF = village().control.model_copy(update={"heartbeat_lasts": 0.5})


@pytest.fixture
def journal(tmp_path, monkeypatch):
    monkeypatch.setattr(heartbeat, "HEARTBEAT_ROUND_S", 0.02)
    monkeypatch.setattr(heartbeat, "WATCHDOG_S", 0.5)
    # The worker's own deadline has its tests; here a task simply takes its time.
    monkeypatch.setattr(Worker, "start", lambda _: None)
    monkeypatch.setattr(Worker, "run", lambda _, task, *__: task())
    with closing(SqliteBus(tmp_path)) as bus:
        yield EmbeddedBackend([village().model_copy(update={"control": BRIEF})], bus)


def is_alive(journal):
    return site_heartbeat(journal, "village").alive


def test_it_beats_through_a_long_solve_but_not_while_the_dispatcher_hangs(journal, monkeypatch):
    solving, solved, freed = (threading.Event() for _ in range(3))

    def answer(job, prices, limit, run):
        solving.set()
        run(partial(solved.wait, 60), 60)
        freed.wait(60)
        return JobResult(bare_hand_back(job, ""))

    monkeypatch.setattr(loop, "run_job", answer)
    assert site_heartbeat(journal, "village").beat == 0 and not is_alive(journal)
    with loop.Dispatcher(journal, Metrics(journal), {}):
        journal.ingest([message(0, {"tower.level": 4})])
        assert solving.wait(60)
        began = time.time()
        until(lambda: "village" in journal.beats and journal.beats["village"].sent > began + 1)
        solved.set()
        until(lambda: not is_alive(journal))
        freed.set()
        until(lambda: is_alive(journal))
    until(lambda: not is_alive(journal))


def test_it_stops_while_plans_cannot_be_stored_even_if_beats_could(journal, monkeypatch):
    publish = journal.bus.publish

    def nearly_full(messages):
        if any(each.topic == Topic.PLANS for each in messages):
            raise BusError("the disk is full")
        publish(messages)

    monkeypatch.setattr(journal.bus, "publish", nearly_full)
    monkeypatch.setattr(loop, "run_job", lambda job, *_: JobResult(bare_hand_back(job, "")))
    monkeypatch.setattr(loop, "AFTER_FAULT_S", 0.1)
    with loop.Dispatcher(journal, Metrics(journal), {}):
        until(lambda: is_alive(journal))
        journal.ingest([message(0, {"tower.level": 4})])
        until(lambda: not is_alive(journal))
        monkeypatch.setattr(journal.bus, "publish", publish)
        until(lambda: is_alive(journal) and journal.controller_states["village"].plan)


def test_a_large_batch_holds_up_neither_the_heartbeat_nor_an_override(journal, monkeypatch):
    folding, done, fold = threading.Event(), threading.Event(), IngestBatch.apply

    def slowly(*arguments):
        folding.set()
        done.wait(60)
        fold(*arguments)

    monkeypatch.setattr(IngestBatch, "apply", slowly)
    with ThreadPoolExecutor() as pool, loop.Dispatcher(journal, Metrics(journal), {}):
        batch = pool.submit(journal.ingest, [message(0, {"lift.fault": 1})])
        assert folding.wait(60)
        began = time.time()
        journal.command("village", forced_off())
        until(lambda: "village" in journal.beats and journal.beats["village"].sent > began)
        assert not batch.done()
        done.set()
        assert batch.result().accepted and journal.controller_states["village"].overrides


def forced_off():
    return Command(
        action="force", asset="lift", state="off", until=datetime.now(UTC) + timedelta(1)
    )


def test_the_setpoints_of_a_command_are_counted(journal):
    loop.Dispatcher(journal, metrics := Metrics(journal), {})
    journal.command("village", forced_off())
    counted = samples(metrics.text().decode())["setpoints_total", "village"]
    assert counted == len(journal.bus.newest(Topic.SETPOINTS, count=-1)) > 0


def test_one_sites_fault_stops_only_its_own_heartbeat(tmp_path, monkeypatch):
    with closing(SqliteBus(tmp_path)) as bus:
        journal = EmbeddedBackend([village(id="town"), village()], bus)
        monkeypatch.setattr(journal, "reconcile", lambda site: 1 / (site == "village"))
        heartbeat.HeartbeatThread(journal, threading.Event()).round()
    assert list(journal.beats) == ["village"]
