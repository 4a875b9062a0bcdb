"""A process for solves. HiGHS can overrun its limit or crash, and only a process can be killed."""

import ctypes
import logging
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
from typing import Any, NamedTuple, TypeVar

from dispatch.errors import InputError
from services.dispatcher.tasks import WorkerError
from services.runtime import logs

log = logging.getLogger("clearwell")
T = TypeVar("T")

WORKER_START_S = 120.0
SPARE_AFTER_S, PREEMPT_CHECK_S = 0.75, 0.05
_PR_SET_PDEATHSIG = 1


class Preempted(BaseException):
    """A task gave way to a more urgent one. That is no fault, so no fallback may catch it."""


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

    def __init__(self, warm: Sequence[str] = ()) -> None:
        self.starts = 0
        self._warm, self._closed, self._lock = warm, False, threading.Lock()
        self._child: _Child | None = None
        self._spare: _Child | None = None

    def start(self) -> None:
        """See that a process is alive, and has imported the modules that keep it warm."""
        if self._child and self._child.process.is_alive():
            return
        self._replace()
        self.starts += 1
        self._exchange(os.getpid, WORKER_START_S)

    def run(
        self,
        task: Callable[[], T],
        seconds: float,
        should_preempt: Callable[[], bool] | None = None,
    ) -> T:
        """The result of a task that can be pickled. Raises WorkerError.

        It raises Preempted once `should_preempt` is true, unless tasks are too short to need that.
        """
        self.start()
        result: T = self._exchange(task, seconds, should_preempt)
        return result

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
                arguments = theirs, self._warm, logs.outlet()
                process = spawn.Process(target=_serve, args=arguments, daemon=True)
                process.start()
        except OSError as error:
            raise WorkerError(f"the solver's process could not start: {error}") from error
        return _Child(process, ours)

    def _exchange(
        self,
        task: Callable[[], object],
        seconds: float,
        should_preempt: Callable[[], bool] | None = None,
    ) -> Any:
        child, late = self._child, threading.Event()
        assert child

        def give_up() -> None:
            late.set()
            child.process.kill()  # which also frees a send that a frozen process never reads

        deadline = threading.Timer(seconds, give_up)
        deadline.start()
        try:
            child.pipe.send(task)
            if should_preempt:
                self._watch(child.pipe, should_preempt)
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
        return result

    def _watch(self, pipe: Connection, should_preempt: Callable[[], bool]) -> None:
        """Wait for an answer. A long task gets a spare process, so that it can be dropped."""
        long_at = time.monotonic() + SPARE_AFTER_S
        while not pipe.poll(PREEMPT_CHECK_S):
            if self._spare is None and time.monotonic() > long_at:
                with self._lock, suppress(WorkerError):  # the task in hand needs no spare
                    self._spare = self._spawn()
            if self._spare and should_preempt():
                self._replace()
                raise Preempted


def _serve(pipe: Connection, warm: Sequence[str], outlet: logs.LogPipe | None) -> None:
    end_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service
    logs.join(outlet)
    # Nothing is forked here, but under "spawn" a lock of Pyomo's would outlast a kill.
    if "fork" in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method("fork", force=True)
    for module in warm:
        import_module(module)
    try:
        while True:
            pipe.send(_attempt(pipe.recv()))
    except (EOFError, OSError):
        return


def _attempt(task: Callable[[], object]) -> tuple[object, str, str]:
    try:
        return task(), "", ""
    except InputError as error:
        return None, str(error), str(error)
    except Exception as error:
        return None, f"the solver failed ({type(error).__name__}: {error})", traceback.format_exc()


def end_with_parent() -> None:
    # The kernel's way works even while a solver holds the interpreter; the thread works anywhere.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
