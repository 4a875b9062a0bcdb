"""How the dispatcher has a solve or a simulation run. The service runs them in a worker process."""

from collections.abc import Callable
from typing import Protocol, TypeVar

T = TypeVar("T")

# The time allowed for a task that only simulates.
SIMULATION_TIMEOUT_S = 60.0


class WorkerError(Exception):
    """A task gave no result. The message says why, in words for an operator."""


class Runner(Protocol):
    """Runs a task and returns its result. Raises WorkerError if it takes more than `seconds`."""

    def __call__(self, task: Callable[[], T], seconds: float, /) -> T: ...
