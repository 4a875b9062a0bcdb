import json
import threading
import time
from contextlib import closing
from functools import partial

from dispatch.schedule import Schedule, Switch
from services.dispatcher.commands import Command
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime import loop
from services.runtime.loop import _TripDetector
from services.runtime.messages import Topic
from services.runtime.metrics import Metrics
from tests.services.kafka.rig import until
from tests.services.room import publish
from tests.services.village import at, message, plan_of, village


def test_a_trip_does_not_wait_for_the_long_solve_of_another_site(tmp_path, monkeypatch):
    run_job, tries = loop.run_job, threading.Semaphore(0)

    def endless_for_the_town(job, prices, limit, run):
        if job.site.id == "town":
            tries.release()
            run(partial(time.sleep, 600), 600)
        return run_job(job, prices, limit, run)

    monkeypatch.setattr(loop, "run_job", endless_for_the_town)
    running = {"tower.level": 4, "lift.status": 1}
    with closing(SqliteBus(tmp_path)) as bus:
        journal = EmbeddedBackend([village(), village(id="town")], bus)
        with loop.Dispatcher(journal, Metrics(journal), {}):
            journal.ingest([message(0, running)])
            until(lambda: journal.controller_states["village"].plan)
            journal.ingest([message(0, running).replace(b"village", b"town")])
            assert tries.acquire(timeout=60)

            journal.ingest([message(30, {"lift.fault": 1, "lift.status": 0})])
            until(
                lambda: (
                    "pump_trip"
                    in [c.kind for c in journal.controller_states["village"].plan.causes]
                )
            )
            assert tries.acquire(timeout=60), "the town's solve is begun again"
            assert journal.controller_states["town"].plan is None, "it is no cause for a fallback"


def test_a_pump_that_stops_against_its_order_is_a_trip_too(tmp_path):
    with closing(SqliteBus(tmp_path)) as bus:
        journal = EmbeddedBackend([village(control={"mode": "automatic"})], bus)
        journal.ingest([message(0, {"tower.level": 4, "lift.status": 1})])
        plan, trips = plan_of(0, Schedule({"lift": [Switch(0, 1)]})), _TripDetector(journal)
        publish(journal, journal.due("village"), plan, "order")
        assert trips.waiting() is None
        journal.ingest([message(30, {"lift.status": 0})])
        assert trips.waiting() == "village"


def test_a_command_that_comes_first_after_a_restart_loses_no_release(tmp_path):
    def journal(mode):
        return EmbeddedBackend([village(control={"mode": mode})], bus)

    with closing(SqliteBus(tmp_path)) as bus:
        (before := journal("automatic")).ingest([message(0, {"tower.level": 4})])
        publish(
            before, before.due("village"), plan_of(0, Schedule({"lift": [Switch(0, 1)]})), "order"
        )
        command = Command(action="force", asset="lift", state="off", until=at(3600))
        journal("approve-first").command("village", command)
        sent = [json.loads(each)["seq"] for each in bus.newest(Topic.SETPOINTS, count=-1)]
    assert sent == list(range(1, len(sent) + 1))
