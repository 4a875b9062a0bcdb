"""The twin role, which runs Faust in a child process and supervises it.

Faust stops permanently on some broker faults, and cannot be started twice in one process. A new
process recovers the table from its changelog, as another worker would.
"""

import asyncio
import logging
import multiprocessing
import os
import signal
import time
from collections.abc import Sequence
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, NamedTuple

from dispatch.errors import InputError
from dispatch.site.schema import Site
from services.kafka.cluster import Cluster
from services.kafka.settings import KafkaSettings
from services.runtime import logs
from services.runtime.ingest import IngestCounts
from services.runtime.messages import BusError, Topic
from services.runtime.worker import init_child

if TYPE_CHECKING:
    from services.kafka.twin_agent import TwinAgent
    from services.runtime.metrics import Metrics

REPORT_EVERY_S = 0.2
# A child that sends no report for this long is replaced. This includes its time to start.
SILENCE_S = 120.0
STOP_S = 5.0
# Added to the session time-out. It is longer than any of Faust's own time-outs.
RECOVERY_STALL_S = 45.0


class _TwinReport(NamedTuple):
    is_ready: bool
    counts: IngestCounts
    lag: int
    partitions: int


class RecoveryWatchdog:
    """Faust can abandon the recovery of its table silently. Only a new process helps then."""

    def __init__(self, most_s: float) -> None:
        self._most_s, self._since = most_s, 0.0
        self._progress: object = None

    def check(self, progress: object, now: float) -> None:
        """`progress` is None outside a recovery, and changes while a recovery advances."""
        if progress is None or progress != self._progress:
            self._progress, self._since = progress, now
        elif now > self._since + self._most_s:
            raise BusError("the recovery of its table stands still")


class TwinRole:
    def __init__(self, sites: Sequence[Site], cluster: Cluster) -> None:
        self.lag = self.partitions = 0
        self._sites, self._cluster, self._is_ready = sites, cluster, False

    def fault(self) -> str:
        return self._cluster.fault or ("" if self._is_ready else "the twin is recovering its table")

    def work(self, metrics: "Metrics") -> None:
        """Run one session, which is the life of one child process."""
        spawn, cluster = multiprocessing.get_context("spawn"), self._cluster
        pipe, theirs = spawn.Pipe(duplex=False)
        settings = replace(cluster.settings, servers=cluster.live_brokers())
        arguments = theirs, self._sites, settings, cluster.partitions, logs.log_pipe()
        process = spawn.Process(target=_main, args=arguments, daemon=True)
        with pipe:
            with theirs:
                process.start()
            metrics.processes.follow("twin", lambda: process.pid)
            try:
                self._listen(pipe, metrics)
            finally:
                self._is_ready, self.lag, self.partitions = False, 0, 0
                if not cluster.fault:  # if it leaves its group, the others need not wait
                    process.terminate()
                    process.join(STOP_S)
                process.kill()
                process.join()

    def _listen(self, pipe: Connection, metrics: "Metrics") -> None:
        heard = time.monotonic()
        while time.monotonic() < heard + SILENCE_S:
            self._cluster.check()
            if pipe.poll(REPORT_EVERY_S):
                try:
                    report, heard = pipe.recv(), time.monotonic()
                except (EOFError, OSError):
                    raise BusError("its process ended") from None
                if isinstance(report, Exception):
                    raise report
                self._is_ready, counts, self.lag, self.partitions = report
                metrics.ingested(counts)
        raise BusError("its process is silent")


def _main(
    pipe: Connection,
    sites: Sequence[Site],
    settings: KafkaSettings,
    partitions: int,
    parent_log: logs.LogPipe | None,
) -> None:
    init_child(parent_log)
    for library in ("faust", "mode", "aiokafka", "asyncio"):  # silent if there is no log to join
        logging.getLogger(library).addHandler(logging.NullHandler())

    async def run() -> None:
        from services.kafka.twin_agent import TwinAgent

        try:
            await _run(TwinAgent(sites, settings, partitions), settings, pipe)
        except Exception as error:
            pipe.send(error if isinstance(error, InputError) else BusError(repr(error)[:300]))
        finally:
            os._exit(0)  # Faust's threads may never end

    asyncio.run(run())


async def _run(agent: "TwinAgent", settings: KafkaSettings, pipe: Connection) -> None:
    app, stop, loop = agent.app, asyncio.Event(), asyncio.get_running_loop()
    signal.signal(signal.SIGTERM, lambda *_: loop.call_soon_threadsafe(stop.set))
    # Only `faust worker` opens Faust's web server on every address; starting the app does not.
    starting, running = asyncio.create_task(app.start()), asyncio.create_task(agent.run())
    watchdog = RecoveryWatchdog(settings.session_s + RECOVERY_STALL_S)
    while not stop.is_set():
        await asyncio.sleep(REPORT_EVERY_S)
        for task in (starting, running):
            if task.done():
                task.result()
        if app.crashed or app.should_stop:
            raise app.crash_reason or BusError("Faust stopped")
        is_ready = starting.done() and not app.rebalancing
        watchdog.check(None if is_ready else app.recovery_progress(), time.monotonic())
        topics = [tp.topic for tp in app.consumer.assignment()] if is_ready else []
        held = topics.count(settings.name(Topic.TELEMETRY))
        counts, agent.counts = agent.counts, IngestCounts()
        pipe.send(_TwinReport(is_ready, counts, sum(agent.lags.values()), held))
    if starting.done() and not app.rebalancing:
        await app.consumer.commit()
    logging.disable()  # Faust logs the end of its consumer as a crash
    await app.leave_group()
