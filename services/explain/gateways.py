"""The state of each of a site's gateways, and the alarm conditions that follow from it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import Struct

from dispatch.language import N_, english
from dispatch.site.scada import Gateways
from dispatch.site.schema import Site
from services.dispatcher.gateway_reports import (
    REPORT_EVERY_S,
    FaultKind,
    ReportedFault,
    StoredReport,
)
from services.explain.words import duration, sentence

SILENT_AFTER_S = 2.5 * REPORT_EVERY_S
_NAMES = {
    "opcua": "OPC UA",
    "mqtt": "MQTT",
    "modbus": "Modbus",
    "sql": "SQL",
    "folder": N_("folder"),
}
# The value `text` is the source's address, and `file` is the tag or file at fault.
_SENTENCES: dict[FaultKind, str] = {
    "link": N_("the {gateway} gateway has no link to {text}"),
    "write": N_("the plant does not take the writes of the {gateway} gateway"),
    "source": N_("the {gateway} gateway has a problem with its source, {text}"),
    "tag": N_("the {gateway} gateway cannot read the tag {file}"),
    "file": N_("the {gateway} gateway cannot use the file {file}"),
    "buffer": N_("readings wait in the {gateway} gateway, whose buffer holds {buffered:,}"),
    "service": N_("the {gateway} gateway cannot follow the setpoints"),
    "state": N_("the {gateway} gateway cannot write to its disk"),
}
_OF_SEVERAL: dict[FaultKind, str] = {
    "tag": N_("the {gateway} gateway cannot read {count} tags, among them {file}"),
    "file": N_("the {gateway} gateway cannot use {count} files, among them {file}"),
}


class GatewayView(Struct, frozen=True, kw_only=True):
    """A gateway is `unheard` until its first report, and `silent` when its reports have ceased.

    `age_s` is that of its last report. The other keys are as in that report.
    """

    protocol: str
    status: Literal["good", "faulty", "connecting", "stopped", "silent", "unheard"]
    address: str = ""
    age_s: float | None = None
    steering: bool = False
    buffered: int = 0
    dropped: int = 0
    counts: dict[FaultKind, int] = {}
    faults: list[ReportedFault] = []


class GatewayCondition(NamedTuple):
    kind: str
    message: str
    stops_orders: bool


def gateway_views(
    site: Site, reports: Mapping[str, StoredReport], wall: float
) -> list[GatewayView]:
    """A gateway that the site file does not have is listed only while it runs."""
    views = []
    for protocol in Gateways.model_fields:
        stored = reports.get(protocol)
        view = _view(stored, wall) if stored else GatewayView(protocol=protocol, status="unheard")
        if getattr(site.gateways, protocol) or view.status in ("good", "faulty", "connecting"):
            views.append(view)
    return views


def _view(stored: StoredReport, wall: float) -> GatewayView:
    report, age_s = stored.report, round(max(wall - stored.report.received, 0.0), 1)
    protocol, address = report.protocol, report.address
    if not report.running or age_s > SILENT_AFTER_S:
        status: Literal["silent", "stopped"] = "silent" if report.running else "stopped"
        return GatewayView(protocol=protocol, status=status, address=address, age_s=age_s)
    return GatewayView(
        protocol=protocol,
        status="faulty" if report.faults else "good" if report.linked else "connecting",
        address=address,
        age_s=age_s,
        steering=report.steering,
        buffered=report.buffered,
        dropped=report.dropped,
        counts=report.counts,
        faults=report.faults,
    )


def gateway_conditions(site: Site, views: Sequence[GatewayView]) -> Iterator[GatewayCondition]:
    """One for each kind of fault of each gateway. One of release 1 never reports, and has none."""
    for view in views:
        name = _NAMES[view.protocol]
        writes = bool(getattr(getattr(site.gateways, view.protocol), "writes", None))
        if view.status == "stopped":
            words = english("the {gateway} gateway was stopped", gateway=name)
            yield GatewayCondition("gateway_down", sentence(words), writes)
        elif view.status == "silent":
            age = duration(view.age_s or 0)
            words = english(
                "the {gateway} gateway has not reported for {span}", gateway=name, span=age
            )
            # After an outage of the service, every report is old for a moment. So it is a warning.
            yield GatewayCondition("gateway_down", sentence(words), False)
        for kind in dict.fromkeys(each.kind for each in view.faults):
            first = next(each for each in view.faults if each.kind == kind)
            count = view.counts.get(kind, 1)
            message = _OF_SEVERAL.get(kind, _SENTENCES[kind]) if count > 1 else _SENTENCES[kind]
            about = {"text": view.address, "buffered": view.buffered, "file": first.subject}
            words = sentence(message.format(gateway=name, count=count, **about))
            stops_orders = writes and kind in ("link", "write")
            yield GatewayCondition(f"gateway_{kind}", words, stops_orders)
