"""OPC UA nodes: ids, status codes, data types, reads and writes."""

import math
import struct
from collections.abc import Sequence

from asyncua import Client, Node, ua
from asyncua.ua import VariantType as Type

from services.gateways.connector import RefusedError
from services.gateways.outputs import MissingPointError
from services.gateways.readings import is_clock_set
from telemetry.frames import Quality

_ABSENT = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)
# These are mistakes in the server's set-up. Any other bad status is about the instrument.
_UNREADABLE = (
    *_ABSENT,
    ua.StatusCodes.BadNotReadable,
    ua.StatusCodes.BadUserAccessDenied,
    ua.StatusCodes.BadSecurityModeInsufficient,
)
_NODES_PER_READ = 50  # small PLCs refuse a larger request
# With these status codes the server has lost its source, so the value must not be repeated.
_REMEMBERED = ("UncertainLastUsableValue", "UncertainNoCommunicationLastUsableValue")
_PACKED = {
    Type.SByte: "b",
    Type.Byte: "B",
    Type.Int16: "h",
    Type.UInt16: "H",
    Type.Int32: "i",
    Type.UInt32: "I",
    Type.Int64: "q",
    Type.UInt64: "Q",
    Type.Float: "f",
    Type.Double: "d",
}
# An order is refused if the node's type would round it by more than this share.
_ROUNDING = 0.05


class Nodes:
    """The nodes of one session, as `Points`."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._namespaces: list[str] = []
        self._types: dict[str, ua.VariantType] = {}

    async def read_namespaces(self) -> None:
        """A server may add a namespace at any time, such as when it has loaded its program."""
        self._namespaces = await self._client.get_namespace_array()

    def get(self, name: str) -> Node:
        try:
            return self._client.get_node(node_id(name, self._namespaces))
        except RefusedError as error:
            raise MissingPointError(error) from None

    async def fit(self, name: str, value: float) -> float:
        try:
            return in_type(value, await self._type_of(name))
        except ValueError as error:
            raise RefusedError(f"{name}: {error}") from None

    async def wraps_at(self, name: str) -> int:
        return counter_size(await self._type_of(name))

    async def read(self, name: str) -> float | str:
        data = await self._read(name)
        if quality_of(data) == "bad":
            return str(status_of(data).name)
        value = raw_value(data)
        return value if isinstance(value, int | float) else repr(value)[:80]

    async def read_all(self, names: Sequence[str]) -> list[ua.DataValue]:
        found = []
        for first in range(0, len(names), _NODES_PER_READ):
            nodes = [self.get(name) for name in names[first : first + _NODES_PER_READ]]
            found += await self._client.read_attributes(nodes)
        return found

    async def write(self, name: str, value: float) -> None:
        # Only the value, since many servers refuse a write with a time stamp or a status code.
        data = ua.DataValue(ua.Variant(value, await self._type_of(name)), StatusCode=None)
        try:
            await self.get(name).write_attribute(ua.AttributeIds.Value, data)
        except ua.UaStatusCodeError as error:
            self._types.pop(name, None)  # the PLC may have been given a new program
            raise _refusal(name, "refuses the write", error) from None

    async def _type_of(self, name: str) -> ua.VariantType:
        if name not in self._types:
            try:
                kind = await self.get(name).read_data_type_as_variant_type()
            except (ua.UaStatusCodeError, ValueError) as error:
                raise _refusal(name, "has no data type that can be read", error) from None
            if kind == ua.VariantType.Variant and (held := (await self._read(name)).Value):
                kind = held.VariantType  # it is declared as any number
            self._types[name] = kind
        return self._types[name]

    async def _read(self, name: str) -> ua.DataValue:
        return await self.get(name).read_data_value(raise_on_bad_status=False)


def _refusal(name: str, what: str, error: Exception) -> RefusedError:
    if getattr(error, "code", None) in _ABSENT:
        return MissingPointError(f"the server has no node {name}")
    return RefusedError(f"{name} {what} ({type(error).__name__})")


def status_of(data: ua.DataValue) -> ua.StatusCode:
    """The status code without its low bits, which only flag limits and overflows."""
    return ua.StatusCode(ua.UInt32(data.StatusCode.value & 0xFFFF0000 if data.StatusCode else 0))


def quality_of(data: ua.DataValue) -> Quality:
    status = status_of(data)
    return "good" if status.is_good() else "uncertain" if status.is_uncertain() else "bad"


def is_unreadable(data: ua.DataValue) -> bool:
    return status_of(data).value in _UNREADABLE


def is_live(data: ua.DataValue) -> bool:
    return status_of(data).name not in _REMEMBERED


def raw_value(data: ua.DataValue) -> object:
    return data.Value.Value if data.Value else None


def time_of(data: ua.DataValue) -> float | None:
    times = (each.timestamp() for each in (data.SourceTimestamp, data.ServerTimestamp) if each)
    return next(filter(is_clock_set, times), None)


def node_id(text: str, namespaces: Sequence[str]) -> ua.NodeId:
    """A namespace's index may change when a server restarts, so it may be named by its URI."""
    if text.startswith("nsu="):
        uri, _, rest = text.removeprefix("nsu=").partition(";")
        if uri not in namespaces:
            raise RefusedError(f"{text}: the server has no such namespace")
        text = f"ns={namespaces.index(uri)};{rest}"
    try:
        return ua.NodeId.from_string(text)
    except ua.UaError:
        raise RefusedError(f"{text} is not a node id") from None


def in_type(value: float, kind: Type) -> bool | int | float:
    """The value as a node of that type holds it. Raises ValueError with the cause."""
    if kind == Type.Boolean and value in (0, 1):
        return bool(value)
    if kind not in _PACKED:
        raise ValueError(f"its type, {kind.name}, cannot hold {value:g}")
    form, is_real = "<" + _PACKED[kind], kind in (Type.Float, Type.Double)
    try:
        held: float = struct.unpack(form, struct.pack(form, value if is_real else round(value)))[0]
    except (struct.error, OverflowError):
        raise ValueError(f"its type, {kind.name}, cannot hold {value:g}") from None
    if not math.isclose(held, value, rel_tol=_ROUNDING):
        raise ValueError(f"its type, {kind.name}, would round {value:g} to {held}; give it a scale")
    return held


def counter_size(kind: Type) -> int:
    return {Type.Boolean: 2, Type.SByte: 2**7, Type.Byte: 2**7}.get(kind, 2**15)
