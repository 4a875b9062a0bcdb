"""A process for solves. HiGHS can overrun its limit or crash, and only a process can be killed."""

import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from importlib import import_module
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from dispatch.errors import InputError

log = logging.getLogger("clearwell")
T = TypeVar("T")

START_S = 120.0
_PR_SET_PDEATHSIG = 1


class WorkerError(Exception):
    """A task gave no answer. The message says why, in an operator's words."""


class Worker:
    """Runs one task at a time. Use it from one long-lived thread; `close` may come from any."""

    def __init__(self, warm: Sequence[str] = ()) -> None:
        self.starts = 0
        self._warm, self._closed, self._turn = warm, False, threading.Lock()
        self._process: BaseProcess | None = None

    def start(self) -> None:
        """See that a process is alive, and has imported the modules that keep it warm."""
        with self._turn:
            if self._closed:
                raise WorkerError("the service is stopping")
            if self._process and self._process.is_alive():
                return
            # A fork after a solve hangs.
            spawn = multiprocessing.get_context("spawn")
            try:
                self._pipe, theirs = spawn.Pipe()
                with theirs:
                    process = spawn.Process(target=_serve, args=(theirs, self._warm), daemon=True)
                    process.start()
            except OSError as error:
                raise WorkerError(f"the solver's process could not start: {error}") from error
            self._process, self.starts = process, self.starts + 1
        self._exchange(os.getpid, START_S)

    def run(self, task: Callable[[], T], seconds: float) -> T:
        """The result of a task that can be pickled. Raises WorkerError."""
        self.start()
        result: T = self._exchange(task, seconds)
        return result

    def close(self) -> None:
        with self._turn:
            self._closed = True
            if self._process:
                self._process.kill()
                self._process.join()

    def _exchange(self, task: Callable[[], object], seconds: float) -> Any:
        process, late = self._process, threading.Event()
        assert process

        def give_up() -> None:
            late.set()
            process.kill()  # which also frees a send that a frozen process never reads

        deadline = threading.Timer(seconds, give_up)
        deadline.start()
        try:
            self._pipe.send(task)
            result, fault, details = self._pipe.recv()
        except (EOFError, OSError):
            with self._turn:
                process.kill()
                process.join()
            if late.is_set():
                raise WorkerError(f"the solver was stopped after {seconds:g} s") from None
            raise WorkerError(f"the solver's process died (code {process.exitcode})") from None
        finally:
            deadline.cancel()
        if fault:
            log.error("a solve failed: %s", details)
            raise WorkerError(fault)
        return result


def _serve(pipe: Connection, warm: Sequence[str]) -> None:
    end_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the service
    os.dup2(2, 1)  # whatever a solver prints must stay out of --json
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
