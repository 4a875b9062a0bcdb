from contextlib import closing
from types import SimpleNamespace

import pytest

from dispatch.schedule import Schedule
from services.dispatcher.authority.approval import JobResult
from services.dispatcher.commands import Command
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime import loop
from services.runtime.metrics import Metrics
from tests.services.runtime.scrapes import samples
from tests.services.village import START, message, plan_of, village


@pytest.fixture
def rig(tmp_path, monkeypatch):
    """A dispatcher that is turned by hand, and whose solves take 5 s of a made-up clock."""

    def solve(job, *_):
        rig.s += 2
        rig.meanwhile()
        rig.s += 3
        return JobResult(plan_of(job.state.time.timestamp() - START.timestamp(), Schedule()))

    def turn():
        """The latency that the turn adds, if any."""
        before = read()
        assert dispatcher._serve("village")
        after = read()
        assert (
            after["plans_total", "village", "verified"]
            > before["plans_total", "village", "verified"]
        )
        count, total = (after[(key,)] - before[(key,)] for key in keys)
        return total if count else None

    def read():
        return samples(metrics.text().decode())

    keys = "setpoint_latency_seconds_count", "setpoint_latency_seconds_sum"
    monkeypatch.setattr(loop, "run_job", solve)
    rig = SimpleNamespace(s=0, meanwhile=lambda: None, turn=turn, read=read)
    with closing(SqliteBus(tmp_path)) as bus:
        rig.journal = EmbeddedBackend([village()], bus, lambda: START.timestamp() + rig.s)
        metrics = Metrics(rig.journal)
        dispatcher = loop.Dispatcher(rig.journal, metrics, {})
        rig.journal.ingest([message(0, {"tower.level": 4})])
        rig.s = 1
        assert turn() == 6
        yield rig


def test_the_wait_counts_from_the_frame_that_raised_the_trigger(rig):
    for rig.s, readings in ((100, {"lift.fault": 1}), (130, {"tower.level": 4})):
        rig.journal.ingest([message(rig.s, readings)])
    assert rig.read()["lag_seconds", "dispatch"] == 30
    assert rig.turn() == 35
    assert rig.read()["lag_seconds", "dispatch"] == 0


def test_a_command_during_a_solve_waits_for_the_next(rig):
    rig.journal.command("village", Command(id="first", action="replan"))
    rig.meanwhile = lambda: rig.journal.command("village", Command(id="next", action="replan"))
    assert [rig.turn(), rig.turn()] == [5, 3 + 5]


def test_nobody_waits_for_the_timer(rig):
    for rig.s in range(600, 3601, 600):
        rig.journal.ingest([message(rig.s, {"tower.level": 4 - rig.s / 1e4})])
    assert rig.turn() is None
