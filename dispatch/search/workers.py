"""Searching in several processes, which pass on whatever they find."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from queue import SimpleQueue

from dispatch.errors import InputError
from dispatch.schedule import Schedule
from dispatch.search.scoring import Score

Candidate = tuple[Score, Schedule]


class Mailbox:
    def __init__(
        self, peers: list[Connection], on_close: Callable[[], object] = lambda: None
    ) -> None:
        self._peers, self._on_close = peers, on_close
        self._arrived: SimpleQueue[Candidate] = SimpleQueue()
        for peer in peers:
            # Always reading, so that two processes can never both be stuck writing.
            threading.Thread(target=self._listen, args=(peer,), daemon=True).start()

    def post(self, candidate: Candidate) -> None:
        for peer in self._peers:
            with suppress(OSError):  # it has finished
                peer.send(candidate)

    def best(self) -> Candidate | None:
        """The best that has arrived since the last look."""
        candidates = [self._arrived.get() for _ in range(self._arrived.qsize())]
        return min(candidates, key=lambda candidate: candidate[0], default=None)

    def _listen(self, peer: Connection) -> None:
        with suppress(EOFError, OSError):
            while True:
                self._arrived.put(peer.recv())
        self._on_close()


@contextmanager
def helper_processes(
    helpers: int, job: Callable[..., None], *arguments: object
) -> Iterator[Mailbox]:
    """Run `job(mailbox, seed, *arguments)` in so many other processes, until the block ends."""
    # Spawned, because a process forked after a HiGHS solve can hang.
    context, ends, processes = multiprocessing.get_context("spawn"), [], []
    try:
        for seed in range(1, helpers + 1):
            ours, theirs = context.Pipe()
            processes.append(context.Process(target=_work, args=(job, theirs, seed, *arguments)))
            processes[-1].start()
            theirs.close()
            ends.append(ours)
        yield Mailbox(ends)
    finally:
        for process in filter(lambda each: each.pid, processes):
            process.kill()
            process.join()


def _work(job: Callable[..., None], lead: Connection, *arguments: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if "fork" in multiprocessing.get_all_start_methods():
        # Nothing is forked, but Pyomo's lock then leaves no named semaphore behind when killed.
        multiprocessing.set_start_method("fork", force=True)
    with suppress(InputError):  # the first process meets the same fault, and reports it
        job(Mailbox([lead], on_close=lambda: os._exit(0)), *arguments)
