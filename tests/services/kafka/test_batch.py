"""How many frames the twin takes at once, with naps counted instead of slept."""

import asyncio

import pytest

from services.kafka import twin_agent


@pytest.mark.parametrize(
    ("behind", "coming", "taken", "naps"),
    [
        pytest.param(0, [5, 5], 1, 0, id="a live frame waits for nothing"),
        pytest.param(11, [5, 5, 5], 11, 2, id="a backlog is gathered"),
        pytest.param(12, [2, 0, 5], 3, 2, id="a backlog that does not come is not waited for"),
        pytest.param(500, [1] * 20, 11, 10, id="a trickle holds nothing back for long"),
        pytest.param(10**6, [1000] * 5, 2001, 2, id="a long backlog is cut"),
    ],
)
def test_a_batch(behind, coming, taken, naps, monkeypatch):
    waiting, numbers, napped = asyncio.Queue(), iter(range(10**4)), []

    async def nap(seconds):
        for _ in range(coming[len(napped)]):
            waiting.put_nowait(next(numbers))
        napped.append(seconds)

    monkeypatch.setattr(twin_agent.asyncio, "sleep", nap)
    waiting.put_nowait(next(numbers))
    assert asyncio.run(twin_agent.next_batch(waiting, behind)) == [*range(taken)]
    assert len(napped) == naps
