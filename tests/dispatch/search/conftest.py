import time

import pytest

from dispatch.simulation.epanet.replay import Replayer

REPLAY_S = 0.015


@pytest.fixture(autouse=True)
def replay_takes(monkeypatch):
    """Time is counted in replays, so a search gets the same work however busy the machine is.

    A test can call this with the seconds that one replay is to count.
    """
    now, each, run = [0.0], [REPLAY_S], Replayer.run

    def clock():
        now[0] += 1e-4
        return now[0]

    def counted(*arguments, **options):
        now[0] += each[0]
        return run(*arguments, **options)

    monkeypatch.setattr(time, "monotonic", clock)
    monkeypatch.setattr(Replayer, "run", counted)
    return lambda seconds: each.__setitem__(0, seconds)
