import threading
import time
from contextlib import closing
from functools import partial

from services.bus.sqlite import SqliteBus
from services.dispatcher.runtime import loop
from services.journal import Journal
from services.metrics import Metrics
from tests.services.kafka.rig import until
from tests.services.village import message, village


def test_a_trip_does_not_wait_for_the_long_solve_of_another_site(tmp_path, monkeypatch):
    climb, tries = loop.answer, threading.Semaphore(0)

    def endless_for_the_town(job, prices, limit, run):
        if job.site.id == "town":
            tries.release()
            run(partial(time.sleep, 600), 600)
        return climb(job, prices, limit, run)

    monkeypatch.setattr(loop, "answer", endless_for_the_town)
    running = {"tower.level": 4, "lift.status": 1}
    with closing(SqliteBus(tmp_path)) as bus:
        journal = Journal([village(), village(id="town")], bus)
        with loop.Dispatcher(journal, Metrics(journal), {}):
            journal.ingest([message(0, running)])
            until(lambda: journal.memories["village"].plan)
            journal.ingest([message(0, running).replace(b"village", b"town")])
            assert tries.acquire(timeout=60)

            journal.ingest([message(30, {"lift.fault": 1, "lift.status": 0})])
            until(lambda: "pump_trip" in [c.kind for c in journal.memories["village"].plan.causes])
            assert tries.acquire(timeout=60), "the town's solve is begun again"
            assert journal.memories["town"].plan is None, "it is no cause for a fallback"
