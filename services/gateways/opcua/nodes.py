"""Writing to the listed nodes, each in its own data type, and reading each back."""

import asyncio
import math
from collections.abc import Callable

from asyncua import Client, Node, ua

from services.gateways.connector import RefusedError
from services.gateways.opcua.values import in_type, node_id, quality_of, raw_value, status_of

# A server that stands between us and the PLC may need a scan to show what was written.
_READ_BACK_WAITS_S = (0.0, 0.1, 0.3, 0.6)
_ABSENT = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)


class MissingNodeError(RefusedError):
    """The server has no such node."""


class Nodes:
    def __init__(self, client: Client, namespaces: list[str]) -> None:
        self._client, self._namespaces = client, namespaces
        self._types: dict[str, ua.VariantType] = {}
        self._confirmed: dict[str, float] = {}
        # Nodes that did not keep what was written to them, and what was found there instead.
        self.disturbed: dict[str, object] = {}

    def get(self, name: str) -> Node:
        try:
            return self._client.get_node(node_id(name, self._namespaces))
        except RefusedError as error:
            raise MissingNodeError(error) from None

    async def type_of(self, name: str) -> ua.VariantType:
        if name not in self._types:
            try:
                kind = await self.get(name).read_data_type_as_variant_type()
            except (ua.UaStatusCodeError, ValueError) as error:
                raise _refusal(name, "has no data type that can be read", error) from None
            if kind == ua.VariantType.Variant and (held := (await self._read(name)).Value):
                kind = held.VariantType  # it is declared as any number
            self._types[name] = kind
        return self._types[name]

    async def keep(self, name: str, value: float, still: Callable[[], bool] = lambda: True) -> None:
        """See that a node holds a value. It is written only if it does not, and `still()`."""
        kind = await self.type_of(name)
        try:
            wanted = in_type(value, kind)
        except ValueError as error:
            raise RefusedError(f"{name}: {error}") from None
        was_confirmed = self._confirmed.pop(name, None) == wanted
        self.disturbed.pop(name, None)
        if not _holds(found := await self._read(name), wanted):
            if not still():
                return
            if was_confirmed:
                self.disturbed[name] = raw_value(found)
            await self._write(name, ua.Variant(wanted, kind))
            await self._read_back(name, wanted)
        self._confirmed[name] = wanted

    async def _read(self, name: str) -> ua.DataValue:
        return await self.get(name).read_data_value(raise_on_bad_status=False)

    async def _write(self, name: str, value: ua.Variant) -> None:
        try:
            # With no time stamp, since many PLCs refuse a write that has one.
            await self.get(name).write_attribute(ua.AttributeIds.Value, ua.DataValue(value))
        except ua.UaStatusCodeError as error:
            self._types.pop(name, None)  # the PLC may have been given a new program
            raise _refusal(name, "refuses the write", error) from None

    async def _read_back(self, name: str, wanted: float) -> None:
        for wait in _READ_BACK_WAITS_S:
            await asyncio.sleep(wait)
            if _holds(found := await self._read(name), wanted):
                return
        shown = status_of(found).name if quality_of(found) == "bad" else repr(raw_value(found))
        raise RefusedError(f"{name} was given {wanted}, and reads back as {shown[:80]}")


def _holds(data: ua.DataValue, wanted: float) -> bool:
    """A Double may be kept in a PLC's 32 bits."""
    value = raw_value(data)
    if not isinstance(value, int | float) or quality_of(data) == "bad":
        return False
    return math.isclose(value, wanted, rel_tol=1e-6)


def _refusal(name: str, what: str, error: Exception) -> RefusedError:
    if getattr(error, "code", None) in _ABSENT:
        return MissingNodeError(f"the server has no node {name}")
    return RefusedError(f"{name} {what} ({type(error).__name__})")
