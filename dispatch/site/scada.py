"""The link to SCADA: tags, and the gateways that read and write them. No secret is kept here."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from dispatch.site.quantities import Duration, Number, Section
from dispatch.units import DAY, HOUR, UNITS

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


def _database_url(text: str) -> str:
    if "@" in text or re.search("password|passwd|pwd", text, re.IGNORECASE):
        raise ValueError("should hold no user or password; name the `user` beside it")
    if not re.fullmatch(r"[a-z\d_]+(\+\w+)?://.+", text):
        raise ValueError("should be an address such as postgresql://historian.example/scada")
    return text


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


ModbusTable = Literal["coil", "discrete", "input", "holding"]
WordOrder = Literal["high-first", "low-first"]
_TABLES: tuple[ModbusTable, ...] = ("coil", "discrete", "input", "holding")
_Address = Annotated[int, Field(ge=0)]
_Device = Annotated[int, Field(ge=0, le=255)]


class Span(NamedTuple):
    """Consecutive addresses in one table of a Modbus device."""

    device: int
    table: ModbusTable
    start: int
    end: int  # the first one after it


class Register(Section):
    """A place in a Modbus device. Addresses count from 0, so a manual's 40001 is `holding: 0`."""

    coil: _Address | None = None
    """The address of a bit that can be written."""
    discrete: _Address | None = None
    """The address of a bit that can only be read."""
    input: _Address | None = None
    """The address of a register that can only be read."""
    holding: _Address | None = None
    """The address of a register that can be written."""
    type: Literal["uint16", "int16", "uint32", "int32", "float32", "float64"] = "uint16"
    """What the register holds. A longer type goes on into the next registers."""
    bit: int | None = Field(default=None, ge=0, le=15)
    """Read only this bit of the register. 0 is the lowest."""
    word_order: WordOrder | None = None
    """By default, the gateway's."""
    device: _Device | None = None
    """By default, the gateway's."""

    @model_validator(mode="after")
    def _is_one_place(self) -> Self:
        if sum(getattr(self, table) is not None for table in _TABLES) != 1:
            raise ValueError("needs one of `coil`, `discrete`, `input` or `holding`")
        if self.address + self.words > 2**16:
            raise ValueError("ends after the last address, 65535; write 400001 as `holding: 0`")
        if self.is_bit and (keys := self.model_fields_set & {"type", "bit", "word_order"}):
            raise ValueError(f"a `{self.table}` is one bit; remove `{min(keys)}`")
        if self.bit is not None and "type" in self.model_fields_set:
            raise ValueError("has both `bit` and `type`; remove one")
        if self.word_order and self.words == 1:
            raise ValueError("has a `word_order`, so it needs a `type` of 32 or 64 bits")
        return self

    @property
    def table(self) -> ModbusTable:
        return next(table for table in _TABLES if getattr(self, table) is not None)

    @property
    def address(self) -> int:
        return int(getattr(self, self.table))

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def words(self) -> int:
        return int(self.type[-2:]) // 16

    def __str__(self) -> str:
        bit = "" if self.bit is None else f" bit {self.bit}"
        device = "" if self.device is None else f" of device {self.device}"
        return f"{self.table} {self.address}{bit}{device}"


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
    modbus: Register | None = None
    """The Modbus coil or register that gives it, such as {holding: 100, type: float32}."""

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

    @property
    def sources(self) -> dict[str, str]:
        """Where it is read, by protocol. A tag with no source may come from a table."""
        given = {"opcua": self.node, "mqtt": self.topic, "modbus": self.modbus}
        return {protocol: str(place) for protocol, place in given.items() if place}


_Beat = Annotated[Duration, Field(ge=0.1, le=60)]


class Login(Section):
    user: str | None = Field(default=None, min_length=1)
    """Who it logs in as. The password comes from the environment or from a file."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_password(cls, written: Any) -> Any:
        if isinstance(written, dict) and "password" in written:
            raise ValueError("a password does not belong in a site file; use --password-file")
        return written


class Gateway(Login):
    """What OPC UA and MQTT share. Files are relative to the site file."""

    certificate: Path | None = None
    """The gateway's own certificate."""
    private_key: Path | None = None
    """The key of that certificate, in PEM."""
    heartbeat_every: _Beat = 5.0
    """How often it confirms each order and sends a heartbeat: from 0.1 s to 60 s."""


class OutputScaling(Section):
    unit: str | None = None
    """Of a flow; by default L/s."""
    scale: Number = Field(default=1.0, gt=0)
    """The flow is what `value` holds times this."""
    setting_scale: Number = Field(default=1.0, gt=0)
    """The setting is what `setting` holds times this: 0.01 for a speed in %."""


class Outputs(OutputScaling):
    """The nodes through which one asset is steered."""

    value: NodeId
    """Gets the pumps to run, 1 for open and 0 for shut, or the flow."""
    remote: NodeId
    """Is true while `value` is an order, and false while the asset is under local control."""
    setting: NodeId | None = None
    """Gets a pump's share of full speed, or a control valve's setting in the .inp file's units."""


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


class ModbusOutputs(OutputScaling):
    """The coils and holding registers through which one asset is steered."""

    value: Register
    """Gets the pumps to run, 1 for open and 0 for shut, or the flow."""
    remote: Register
    """Is 1 while `value` is an order, and 0 while the asset is under local control."""
    setting: Register | None = None
    """Gets a pump's share of full speed, or a control valve's setting in the .inp file's units."""


class Modbus(Section):
    """A Modbus server or serial line. Each tag with `modbus` is read from it."""

    endpoint: Annotated[str, _address("tcp://plc.example:502", "tcp", "rtu+tcp")] | None = None
    """tcp:// for Modbus TCP, or rtu+tcp:// for a converter that passes RTU frames on."""
    serial: str | None = Field(default=None, min_length=1)
    """The port for Modbus RTU, such as /dev/ttyUSB0 or COM3."""
    baud: int = Field(default=19200, ge=300, le=4_000_000)
    """The speed of the serial line."""
    parity: Literal["even", "odd", "none"] = "even"
    """Of the serial line."""
    stop_bits: int = Field(default=1, ge=1, le=2)
    """Of the serial line."""
    device: _Device = 1
    """The unit identifier, or the address on the serial line."""
    word_order: WordOrder = "high-first"
    """Which half of a 32-bit value is at the lower address."""
    poll: Duration = Field(default=5.0, ge=0.05, le=600)
    """How often it reads the tags: from 0.05 s to 10 min."""
    timeout: Duration = Field(default=1.0, ge=0.05, le=10)
    """How long a device may take to answer: from 0.05 s to 10 s."""
    max_gap: int = Field(default=0, ge=0, le=120)
    """How many unused addresses may be read, so that two requests become one."""
    writes: dict[str, ModbusOutputs] = {}
    """The assets that it may steer. With none, it only reads."""
    heartbeat: Register | None = None
    """Keeps changing while the gateway steers. The PLC's watchdog watches it."""
    heartbeat_every: _Beat = 5.0
    """How often it confirms each order and sends a heartbeat: from 0.1 s to 60 s."""
    alarm: Register | None = None
    """Is 1 while some write fails, for the control room to see."""

    def span(self, register: Register) -> Span:
        device = self.device if register.device is None else register.device
        return Span(device, register.table, register.address, register.address + register.words)


_Name = Annotated[str, Field(min_length=1)]


class SqlColumns(Section):
    """With `tag`, each row is one reading. Without it, each tag has a column of its own name."""

    time: _Name = "time"
    """The column of times."""
    tag: _Name | None = None
    """The column of tag names."""
    value: _Name = "value"
    """The column of values, beside `tag`."""
    quality: _Name | None = None
    """The column of quality codes. For one beside each tag's column, write it as "{tag}_q"."""
    order: _Name | None = None
    """A column that rises with each row. It orders the hour that a local clock repeats."""


class Sql(Login):
    """A historian's database. It is only read."""

    url: Annotated[str, AfterValidator(_database_url)]
    """Its address for SQLAlchemy, such as postgresql://historian.example/scada."""
    table: _Name | None = None
    """The table or view, perhaps as schema.table."""
    query: _Name | None = None
    """In place of `table`: a SELECT of the rows from :since to before :until."""
    columns: SqlColumns = SqlColumns()
    """What its columns are called."""
    tags: list[str] = []
    """The tags to read. By default, those with no `node`, `topic` or `modbus`."""
    good: list[str | int] = []
    """The quality codes of good values, such as [192]. A code that is not listed is bad."""
    uncertain: list[str | int] = []
    """The quality codes of uncertain values."""
    timezone: str | None = None
    """The clock of times that have no offset, such as UTC or Europe/Lisbon."""
    epoch: Literal["s", "ms"] | None = None
    """The unit of times that are numbers, counted from 1970 in UTC."""
    poll: Duration = Field(default=30.0, ge=0.05, le=HOUR)
    """How often it looks for new rows: from 0.05 s to 1 h."""
    late: Duration = Field(default=HOUR, le=7 * DAY)
    """How much older than the newest row a row may be when it arrives: up to 7 d."""
    backfill: Duration = Field(default=7 * DAY, le=400 * DAY)
    """How much history it sends when it first starts: up to 400 d."""


class Exports(Section):
    """Files of one kind. The other keys are needed only where a table is ambiguous."""

    files: _Name
    """Their names, such as "scada-*.csv"."""
    timezone: str | None = None
    """The clock of their times, where it is not the site's."""
    day_first: bool | None = None
    """True if 03/04 is 3 April, and false if it is 4 March."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    stamps: Literal["begin", "end"] | None = None
    """Whether each time begins or ends its interval."""
    sheet: str | None = None
    """The sheet of a workbook."""
    encoding: str | None = None
    """The code page of files that are not in Unicode."""
    good_quality: list[str | int] = []
    """The quality codes of good values, such as [192]."""

    @model_validator(mode="before")
    @classmethod
    def _allow_text(cls, written: Any) -> Any:
        return {"files": written} if isinstance(written, str) else written


class ReadingExports(Exports):
    """A historian's exports."""


class PriceExports(Exports):
    """Files of dated energy prices."""

    column: str | None = None
    """The column of prices, if there are several."""
    unit: str | None = None
    """Their unit, such as EUR/MWh, if the files do not say."""


class Folder(Section):
    """A folder in which files are dropped. They are only read."""

    path: Path
    """The folder, relative to the site file."""
    readings: ReadingExports | None = None
    """The files that hold readings."""
    prices: PriceExports | None = None
    """The files that hold prices. A file that fits both counts as prices."""
    tags: list[str] = []
    """The tags to read. By default, those with no `node`, `topic` or `modbus`."""
    settle: Duration = Field(default=5.0, ge=0.05, le=600)
    """How long a file must stay unchanged to count as written: from 0.05 s to 10 min."""


class Gateways(Section):
    """The links to SCADA, each of which `clearwell gateway` runs as a process of its own."""

    opcua: OpcUa | None = None
    mqtt: Mqtt | None = None
    modbus: Modbus | None = None
    sql: Sql | None = None
    folder: Folder | None = None
