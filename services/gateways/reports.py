"""Tells the service of the gateway's faults, so that the control room sees them."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, zip_longest
from typing import Any, get_args

from services.dispatcher.gateway_reports import (
    MAX_FAULT_LENGTH,
    MAX_FAULTS_REPORTED,
    REPORT_EVERY_S,
    FaultKind,
    GatewayReport,
    ReportedFault,
)
from services.gateways.connector import ReadingSink, ServiceError
from services.gateways.uplink import Uplink

# Each report is stored, so a flickering fault must not send more than this.
REPORT_PAUSE_S = 5.0
# More than any backfill puts there. A service that is only slow raises no other fault.
GROWING_BUFFER = 50_000


class Reporter:
    def __init__(self, uplink: Uplink, sink: ReadingSink, address: str) -> None:
        self._uplink, self._sink, self._health, self._address = uplink, sink, sink.health, address

    async def keep_reporting(self) -> None:
        """A report that fails is no fault: a service of release 1 has no route for it."""
        told, due, tick = None, -math.inf, self._sink.clock.tick
        while True:
            report = self.report()
            backlog = report.buffered.bit_length() if "buffer" in report.counts else 0
            news = report.faults, report.linked, report.steering, backlog
            if news != told or tick() >= due:
                with suppress(ServiceError):
                    await self._uplink.send_report(report)
                    told, due = news, tick() + REPORT_EVERY_S
            await asyncio.sleep(REPORT_PAUSE_S)

    async def report_stop(self) -> None:
        with suppress(ServiceError):
            await self._uplink.send_report(self.report(is_running=False))

    def report(self, is_running: bool = True) -> GatewayReport:
        by_kind = defaultdict[FaultKind, list[ReportedFault]](list)
        for kind, subject, message in self._faults():
            by_kind[kind].append(ReportedFault(kind, _short(subject), _short(message)))
        # The kinds take turns, so that a hundred tags cannot hide one refused write.
        turns = (each for row in zip_longest(*by_kind.values()) for each in row if each)
        faults = list(islice(turns, MAX_FAULTS_REPORTED))
        protocol: Any = self._health.protocol
        return GatewayReport(
            protocol=protocol,
            address=_short(self._address),
            running=is_running,
            linked=self._health.is_linked,
            steering=self._health.is_steering,
            buffered=len(self._sink.buffer),
            dropped=self._health.dropped,
            counts={kind: len(each) for kind, each in by_kind.items()},
            faults=sorted(faults, key=lambda each: get_args(FaultKind).index(each.kind)),
        )

    def _faults(self) -> Iterator[tuple[FaultKind, str, str]]:
        for (kind, subject), message in self._health.by_subject().items():
            if kind == "plant":
                yield "source" if subject else "link", "", message
            elif (kind, subject) == ("service", "frames"):
                yield "buffer", "", message
            elif kind != "tag" or self._health.is_linked:  # with no link, they are out of date
                yield kind, subject, message
        if len(self._sink.buffer) > GROWING_BUFFER and not self._health.faults("service"):
            yield "buffer", "", "readings come faster than the service takes them"


def _short(text: str) -> str:
    """A file's name need not be valid Unicode."""
    return text.encode(errors="replace").decode()[:MAX_FAULT_LENGTH]
