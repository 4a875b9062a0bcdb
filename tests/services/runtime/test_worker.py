import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from functools import partial

import psutil
import pytest

from services.dispatcher.tasks import WorkerError
from services.runtime.worker import Preempted, Worker


@pytest.fixture
def worker():
    with closing(Worker()) as worker:
        yield worker


def test_it_stays_warm_through_a_task_that_fails(worker):
    first = worker.run(os.getpid, 30)
    with pytest.raises(WorkerError, match="ValueError"):
        worker.run(partial(int, "x"), 30)
    assert worker.run(os.getpid, 30) == first != os.getpid()


@pytest.mark.parametrize(
    ("task", "seconds", "said"),
    [(partial(time.sleep, 600), 0.2, "stopped after 0.2 s"), (partial(os._exit, 3), 30, "code 3")],
)
def test_it_is_replaced_when_it_overruns_or_dies(worker, task, seconds, said):
    first = worker.run(os.getpid, 30)
    with pytest.raises(WorkerError, match=said):
        worker.run(task, seconds)
    assert worker.run(os.getpid, 30) != first


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs POSIX signals")
def test_a_frozen_process_cannot_hold_up_a_large_task(worker):
    os.kill(worker.run(os.getpid, 30), signal.SIGSTOP)
    with pytest.raises(WorkerError, match="stopped after"):
        worker.run(partial(len, bytes(10**7)), 0.2)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the solver must let a thread run")
def test_a_busy_worker_does_not_outlive_its_service():
    task = "import os; print(os.getpid(), flush=True); sum(range(10**12))"
    script = (
        "import functools; from services.runtime.worker import Worker; "
        f"Worker().run(functools.partial(exec, {task!r}), 600)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as service:
        child = psutil.Process(int(service.stderr.readline()))
        service.kill()
        try:
            service.communicate(timeout=30)  # the pipe ends only when no process holds it
        finally:
            with suppress(psutil.NoSuchProcess):
                child.kill()
    assert service.returncode == -signal.SIGKILL


def test_a_long_task_gives_way_and_that_is_no_fault(worker):
    first = worker.run(os.getpid, 30)
    with pytest.raises(Preempted):
        worker.run(partial(time.sleep, 600), 60, should_preempt=lambda: True)
    assert not psutil.pid_exists(first)
    assert worker.run(os.getpid, 60) != first
    assert worker.starts == 1
