"""The plant runs a stretch at a time, and is judged on the whole."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from dispatch.schedule import Schedule, Switch, tidy
from dispatch.series import Array
from dispatch.trace import Trace

Key = TypeVar("Key")


def joined(traces: Sequence[Trace]) -> Trace:
    """Stretches that follow each other, as one."""
    first = traces[0]
    offsets = [round((trace.start - first.start).total_seconds()) for trace in traces]
    switches: dict[str, list[Switch]] = {}
    for offset, trace in zip(offsets, traces, strict=True):
        for name, told in trace.schedule.switches.items():
            switches.setdefault(name, []).extend(replace(s, at_s=s.at_s + offset) for s in told)

    def series(
        of: Callable[[Trace], Mapping[Key, Array]], missing: float = 0.0, at_end: bool = False
    ) -> dict[Key, Array]:
        """Each stretch's last instant is the next one's first, so only the very last is kept."""
        sizes = [len(trace.times) - 1 for trace in traces]
        sizes[-1] += at_end
        parts = list(zip(map(of, traces), sizes, strict=True))
        return {
            key: np.concatenate([p[key][:n] if key in p else np.full(n, missing) for p, n in parts])
            for key in dict.fromkeys(key for part, _ in parts for key in part)
        }

    times = [offset + trace.times[1:] for offset, trace in zip(offsets, traces, strict=True)]
    unbalanced = series(lambda t: {} if t.unbalanced is None else {"": t.unbalanced})
    return Trace(
        start=first.start,
        times=np.concatenate([[0.0], *times]),
        levels=series(lambda t: t.levels, at_end=True),
        flows=series(lambda t: t.flows),
        power=series(lambda t: t.power),
        schedule=Schedule({name: tidy(told) for name, told in switches.items()}),
        shortfall=series(lambda t: t.shortfall),
        pressures=series(lambda t: t.pressures, missing=np.inf, at_end=True),
        dead_head=series(lambda t: t.dead_head),
        unbalanced=unbalanced.get(""),
    )
