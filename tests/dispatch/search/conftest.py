import time

import pytest

from dispatch.simulation.epanet.replay import Replayer

REPLAY_S = 0.015


@pytest.fixture(autouse=True)
def work_clock(monkeypatch, request):
    """A search gets the same work however busy the machine is.

    On the example network time is counted in replays, so that a test repeats exactly.
    """
    if "data" in request.fixturenames:
        monkeypatch.setattr(time, "monotonic", time.process_time)
        return
    now, run = [0.0], Replayer.run

    def clock():
        now[0] += 1e-4
        return now[0]

    def counted(*arguments, **options):
        now[0] += REPLAY_S
        return run(*arguments, **options)

    monkeypatch.setattr(time, "monotonic", clock)
    monkeypatch.setattr(Replayer, "run", counted)
