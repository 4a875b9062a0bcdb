import time

import pytest


@pytest.fixture(autouse=True)
def processor_clock(monkeypatch):
    """A search gets its seconds of work, however busy the machine is."""
    monkeypatch.setattr(time, "monotonic", time.process_time)
