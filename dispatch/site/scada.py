"""The link to SCADA: tags, and the gateways that read and write them. No secret is kept here."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from dispatch.site.quantities import Duration, Number, Section
from dispatch.units import UNITS

_GUID = r"[\da-fA-F]{8}(?:-[\da-fA-F]{4}){3}-[\da-fA-F]{12}"
_NODE = re.compile(
    rf"(?:ns=(?P<index>\d{{1,5}});|nsu=[^;\s]+;)?"
    rf"(?:i=(?P<number>\d{{1,10}})|s=.+|g={_GUID}|b=[A-Za-z\d+/]+={{0,2}})"
)

Quantity = Literal[
    "level",
    "status",
    "flow",
    "pressure",
    "power",
    "fault",
    "capacity",
    "inflow",
    "reading",
    "storage",
]

USUAL_UNITS: dict[str, str] = {
    "level": "m",
    "status": "",
    "flow": "L/s",
    "pressure": "m",
    "power": "kW",
    "fault": "",
    "capacity": "L/s",
    "inflow": "L/s",
    "reading": "",
    "storage": "%",
}


def _node_id(text: str) -> str:
    found = _NODE.fullmatch(text)
    if not found or int(found["index"] or 0) >= 2**16 or int(found["number"] or 0) >= 2**32:
        raise ValueError(f"{text!r} is not a node id, such as ns=2;s=Tower.Level or ns=3;i=1001")
    return text


def _topic_filter(text: str) -> str:
    if not text or not text.isprintable() or len(text.encode()) > 4096:
        raise ValueError("should be a topic, such as plant/tower/level")
    levels = re.sub("(^|/)#$", "", text).split("/")
    if any(re.search("[+#]", each) and each != "+" for each in levels):
        raise ValueError(f"in {text!r}, + must be a whole level, and # the whole last one")
    return text


def _topic(text: str) -> str:
    if re.search("[+#]", text):
        raise ValueError(f"{text!r} should be one topic, with no + or #")
    return _topic_filter(text)


def _address(example: str, *schemes: str) -> AfterValidator:
    def checked(text: str) -> str:
        # The text is never repeated, since it may hold a password.
        if "@" in text:
            raise ValueError("should hold no user or password; name the `user` beside it")
        try:
            url = urlsplit(text)
            is_whole = url.scheme in schemes and url.hostname and url.port != 0
        except ValueError:
            is_whole = False
        if not is_whole or " " in text:
            raise ValueError(f"should be an address such as {example}")
        return text

    return AfterValidator(checked)


NodeId = Annotated[str, AfterValidator(_node_id)]
Topic = Annotated[str, AfterValidator(_topic)]
TopicFilter = Annotated[str, AfterValidator(_topic_filter)]


def units_of(quantity: str) -> dict[str, float]:
    """The units that a quantity may come in, and their sizes in SI. % is of a tank's height."""
    if quantity == "level":
        return UNITS["length"] | {"%": 0.01}
    if quantity == "storage":
        return {"%": 0.01}
    if quantity in ("status", "fault", "reading"):
        return UNITS["number"]
    return UNITS.get(quantity, UNITS["flow"])


class Tag(Section):
    """A SCADA tag. Its reading is the raw value times `scale` plus `offset`, in `unit`."""

    measures: str
    """An asset and a quantity, such as tower.level."""
    unit: str | None = None
    """By default m, L/s or kW. A level may be in % of the tank's `max_level`."""
    scale: Number = 1.0
    """What each raw value is multiplied by."""
    offset: Number = 0.0
    """What is added to it then."""
    min: Number | None = None
    """The lowest reading that can be true, in `unit`."""
    max: Number | None = None
    """The highest reading that can be true, in `unit`."""
    max_rate: Number | None = Field(default=None, gt=0)
    """The most that it can change in a minute, in `unit`."""
    stale_after: Duration | None = Field(default=None, gt=0)
    """How long a reading counts. By default, 30 minutes."""
    flat_after: Duration | None = Field(default=None, gt=0)
    """How long it can keep exactly one value before it counts as stuck."""
    node: NodeId | None = None
    """The OPC UA node that gives it, such as ns=2;s=Tower.Level."""
    topic: Topic | None = None
    """The MQTT topic that gives it."""
    field: str | None = Field(default=None, min_length=1)
    """The key of its value in that topic's JSON objects; by default `value`."""

    @model_validator(mode="before")
    @classmethod
    def _allow_text(cls, written: Any) -> Any:
        return {"measures": written} if isinstance(written, str) else written

    @property
    def asset(self) -> str:
        return self.measures.rpartition(".")[0]

    @property
    def quantity(self) -> str:
        return self.measures.rpartition(".")[2]


class Gateway(Section):
    """What every gateway has. Files are relative to the site file."""

    user: str | None = Field(default=None, min_length=1)
    """Who it logs in as. The password comes from the environment or from a file."""
    certificate: Path | None = None
    """The gateway's own certificate."""
    private_key: Path | None = None
    """The key of that certificate, in PEM."""
    heartbeat_every: Duration = Field(default=5.0, ge=0.1, le=60)
    """How often it confirms each order and sends a heartbeat: from 0.1 s to 60 s."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_password(cls, written: Any) -> Any:
        if isinstance(written, dict) and "password" in written:
            raise ValueError("a password does not belong in a site file; use --password-file")
        return written


class Outputs(Section):
    """The nodes through which one asset is steered."""

    value: NodeId
    """Gets the pumps to run, 1 for open and 0 for shut, or the flow."""
    remote: NodeId
    """Is true while `value` is an order, and false while the asset is under local control."""
    unit: str | None = None
    """Of a flow; by default L/s."""
    scale: Number = Field(default=1.0, gt=0)
    """The flow is the node's value times this."""
    setting: NodeId | None = None
    """Gets a pump's share of full speed, or a control valve's setting in the .inp file's units."""
    setting_scale: Number = Field(default=1.0, gt=0)
    """The setting is the node's value times this: 0.01 for a speed in %."""


class OpcUa(Gateway):
    """An OPC UA server. Each tag with a `node` is read from it."""

    endpoint: Annotated[str, _address("opc.tcp://plc.example:4840", "opc.tcp")]
    """The server's address."""
    security: Literal["sign-and-encrypt", "none"] = "sign-and-encrypt"
    """The first is Basic256Sha256, and needs three files."""
    server_certificate: Path | None = None
    """The one certificate that the server may show."""
    sampling: Duration = Field(default=1.0, ge=0.01, le=60)
    """How often the server looks for changes: from 0.01 s to 60 s."""
    writes: dict[str, Outputs] = {}
    """The assets that it may steer. With none, it only reads."""
    heartbeat: NodeId | None = None
    """Keeps changing while the gateway steers. The PLC's watchdog watches it."""
    alarm: NodeId | None = None
    """Is true while some write fails, for the control room to see."""


class Mqtt(Gateway):
    """An MQTT broker. Each tag with a `topic` is read from it."""

    broker: Annotated[str, _address("mqtts://broker.example:8883", "mqtt", "mqtts")]
    """The broker's address: mqtts with TLS, or mqtt without."""
    protocol: Literal["v5", "v3.1.1"] = "v5"
    """Only with v5 does a broker discard the orders that it has queued for too long."""
    ca_file: Path | None = None
    """Who may have signed the broker's certificate; by default the system's authorities."""
    client_id: str | None = Field(default=None, min_length=1)
    """By default clearwell-<site>."""
    frames: list[TopicFilter] = []
    """Topics on which whole frames come."""
    prefix: Topic | None = None
    """What its own topics begin with; by default clearwell/<site>."""
    writes: list[str] = []
    """The assets that it may steer. With none, it only reads."""

    @property
    def is_secure(self) -> bool:
        return urlsplit(self.broker).scheme == "mqtts"

    @property
    def is_local(self) -> bool:
        host = urlsplit(self.broker).hostname or ""
        try:
            return host == "localhost" or ip_address(host).is_loopback
        except ValueError:
            return False


class Gateways(Section):
    """The links to SCADA, each of which `clearwell gateway` runs as a process of its own."""

    opcua: OpcUa | None = None
    mqtt: Mqtt | None = None
