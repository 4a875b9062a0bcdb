"""A child process for solves.

HiGHS can overrun its time limit or crash, and only a process can be killed. A task can also be
preempted: its process is killed, and a spare process that is already started takes its place.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import NamedTuple, TypeVar, cast

from dispatch.errors import InputError
from services.dispatcher.tasks import WorkerError
from services.runtime import logs
from services.runtime.logs import log

T = TypeVar("T")
Predicate = Callable[[], bool]

# The time allowed for a new process to import the solver on a busy machine.
WORKER_START_S = 120.0
# A spare process costs memory, so it is started only once a task has run this long.
SPARE_AFTER_S, PREEMPT_CHECK_S = 0.75, 0.05
_PR_SET_PDEATHSIG = 1


class Preempted(BaseException):
    """A task was dropped for a more urgent one. This is no fault, so no fallback may catch it."""


class _Child(NamedTuple):
    process: BaseProcess
    pipe: Connection

    def end(self) -> None:
        self.process.kill()
        self.process.join()


class Worker:
    """Runs one task at a time. Use it from one long-lived thread; `close` may come from any.

    `starts` counts the first process, and each that replaced one which died or overran.
    """

    def __init__(self, preload: Sequence[str] = ()) -> None:
        self.starts = 0
        self._preload, self._closed, self._lock = preload, False, threading.Lock()
        self._child: _Child | None = None
        self._spare: _Child | None = None

    def start(self) -> None:
        """Make sure that a process is running, and has imported the `preload` modules."""
        if self._child and self._child.process.is_alive():
            return
        self._replace()
        self.starts += 1
        self._exchange(os.getpid, WORKER_START_S, None)

    def run(
        self, task: Callable[[], T], seconds: float, should_preempt: Predicate | None = None
    ) -> T:
        """Run a task that can be pickled, and return its result. Kill it after `seconds`.

        Raises WorkerError if there is no result. Raises Preempted when `should_preempt()` is true
        and a spare process exists.
        """
        self.start()
        return self._exchange(task, seconds, should_preempt)

    def pid(self, spare: bool = False) -> int | None:
        child = self._spare if spare else self._child
        return child.process.pid if child else None

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for child in filter(None, (self._child, self._spare)):
                child.end()

    def _replace(self) -> None:
        with self._lock:
            if self._child:
                self._child.end()
            spare, self._spare = self._spare, None
            self._child = spare if spare and spare.process.is_alive() else self._spawn()

    def _spawn(self) -> _Child:
        if self._closed:
            raise WorkerError("the service is stopping")
        # A fork after a solve hangs.
        spawn = multiprocessing.get_context("spawn")
        try:
            ours, theirs = spawn.Pipe()
            with theirs:
                arguments = theirs, self._preload, logs.log_pipe()
                process = spawn.Process(target=_serve, args=arguments, daemon=True)
                process.start()
        except OSError as error:
            raise WorkerError(f"the solver's process could not start: {error}") from error
        return _Child(process, ours)

    def _exchange(self, task: Callable[[], T], seconds: float, preempt: Predicate | None) -> T:
        child, late = self._child, threading.Event()
        assert child

        def give_up() -> None:
            late.set()
            child.process.kill()  # this also unblocks a send to a frozen process

        deadline = threading.Timer(seconds, give_up)
        deadline.start()
        try:
            child.pipe.send(task)
            if preempt:
                self._watch(child.pipe, preempt)
            result, fault, details = child.pipe.recv()
        except (EOFError, OSError):
            with self._lock:
                child.end()
            if late.is_set():
                raise WorkerError(f"the solver was stopped after {seconds:g} s") from None
            code = child.process.exitcode
            raise WorkerError(f"the solver's process died (code {code})") from None
        finally:
            deadline.cancel()
        if fault:
            log.error("a solve failed: %s", details)
            raise WorkerError(fault)
        return cast(T, result)

    def _watch(self, pipe: Connection, should_preempt: Predicate) -> None:
        """Wait for the result. Start a spare process for a long task, and preempt it on demand."""
        long_at = time.monotonic() + SPARE_AFTER_S
        while not pipe.poll(PREEMPT_CHECK_S):
            if self._spare is None and time.monotonic() > long_at:
                with self._lock, suppress(WorkerError):  # the task can go on without a spare
                    self._spare = self._spawn()
            if self._spare and should_preempt():
                self._replace()
                raise Preempted


def _serve(pipe: Connection, preload: Sequence[str], parent_log: logs.LogPipe | None) -> None:
    init_child(parent_log)
    # Nothing is forked here. But with "spawn", Pyomo makes a named lock that a kill would leak.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)
    for module in preload:
        import_module(module)
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_attempt(pipe.recv()))


def _attempt(task: Callable[[], object]) -> tuple[object, str, str]:
    try:
        return task(), "", ""
    except InputError as error:
        return None, str(error), str(error)
    except Exception as error:
        return None, f"the solver failed ({type(error).__name__}: {error})", traceback.format_exc()


def init_child(parent_log: logs.LogPipe | None) -> None:
    """Make a child process end with its parent, ignore Ctrl-C, and use its parent's log."""
    # prctl works even while a solver holds the interpreter lock. The thread works on any system.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logs.join(parent_log)
