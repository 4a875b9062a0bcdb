"""What each gateway says of itself. The last report is stored, so both hosts can raise alarms."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

# A gateway reports each change, and at least this often.
REPORT_EVERY_S = 120.0
MAX_FAULTS_REPORTED, MAX_FAULT_LENGTH = 50, 400

FaultKind = Literal["link", "write", "source", "tag", "file", "buffer", "service", "state"]
_Text = Annotated[str, Meta(max_length=MAX_FAULT_LENGTH)]
_Count = Annotated[int, Meta(ge=0, le=10**15)]


class ReportedFault(Struct, frozen=True):
    """`subject` is the tag, asset or file, if any. `message` is as in the gateway's log."""

    kind: FaultKind
    subject: _Text
    message: _Text


class GatewayReport(Struct, frozen=True, kw_only=True):
    """`counts` has the number of faults of each kind, of which `faults` may show only some.

    `buffered` readings wait for the service, and `dropped` ones were lost since its start.
    """

    v: Literal[1] = 1
    protocol: Literal["opcua", "mqtt", "modbus", "sql", "folder"]
    address: _Text
    running: bool = True
    linked: bool = False
    steering: bool = False
    buffered: _Count = 0
    dropped: _Count = 0
    counts: dict[FaultKind, _Count] = {}
    faults: Annotated[list[ReportedFault], Meta(max_length=MAX_FAULTS_REPORTED)] = []
    received: float = 0.0  # on the wall clock; the API sets it


class StoredReport(Struct, frozen=True):
    command: str  # the id of the command that brought it
    report: GatewayReport
