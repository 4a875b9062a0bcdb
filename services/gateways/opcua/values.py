"""Between OPC UA's values and ours: status codes, times, node ids and data types."""

import math
import struct
from collections.abc import Sequence

from asyncua import ua
from asyncua.ua import VariantType as Type

from services.gateways.connector import RefusedError
from services.gateways.readings import is_set
from telemetry.frames import Quality

# The server only remembers such a value, so it must be left to age.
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
# Rounding that changes an order by more than this gives another order.
_ROUNDING = 0.05


def status_of(data: ua.DataValue) -> ua.StatusCode:
    """Without its low bits, which only tell of limits and overflows."""
    return ua.StatusCode(ua.UInt32(data.StatusCode.value & 0xFFFF0000 if data.StatusCode else 0))


def quality_of(data: ua.DataValue) -> Quality:
    status = status_of(data)
    return "good" if status.is_good() else "uncertain" if status.is_uncertain() else "bad"


def is_live(data: ua.DataValue) -> bool:
    return status_of(data).name not in _REMEMBERED


def raw_value(data: ua.DataValue) -> object:
    return data.Value.Value if data.Value else None


def time_of(data: ua.DataValue) -> float | None:
    times = (each.timestamp() for each in (data.SourceTimestamp, data.ServerTimestamp) if each)
    return next(filter(is_set, times), None)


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


def beat_in_type(count: int, kind: Type) -> int:
    return count % {Type.Boolean: 2, Type.SByte: 2**7, Type.Byte: 2**7}.get(kind, 2**15)
