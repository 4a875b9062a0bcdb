"""One Modbus connection or serial line, on which one request is open at a time."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from urllib.parse import urlsplit

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ModbusIOException
from pymodbus.pdu import ModbusPDU

from dispatch.site.scada import Modbus, Span
from services.gateways.connector import RefusedError

MODBUS_PORT = 502
ILLEGAL_ADDRESS = 2
# Modbus Application Protocol 1.1b3, section 7.
_EXCEPTIONS = {
    1: "illegal function",
    ILLEGAL_ADDRESS: "illegal data address",
    3: "illegal data value",
    4: "server device failure",
    5: "acknowledge",
    6: "server device busy",
    10: "gateway path unavailable",
    11: "gateway target device failed to respond",
}
_FROM_A_BRIDGE = (10, 11)


class ExceptionReplyError(RefusedError):
    def __init__(self, code: int) -> None:
        super().__init__(
            f"the device answers exception {code} ({_EXCEPTIONS.get(code, 'unknown')})"
        )
        self.code = code


class NoAnswerError(RefusedError):
    """One device is silent. Others on the same line may still answer."""


class Line:
    """Each method raises RefusedError if a request fails, and ConnectionError if the line does."""

    def __init__(self, client: ModbusBaseClient, settings: Modbus) -> None:
        self._client, self._timeout_s, self._lock = client, settings.timeout, asyncio.Lock()
        self._is_rtu = not (settings.endpoint or "").startswith("tcp")
        # RTU frames are set apart by a silence of 3.5 characters, and of 1.75 ms at least.
        self._silence_s = max(3.5 * 11 / settings.baud, 0.00175) if settings.serial else 0.0

    def check(self) -> None:
        if not self._client.connected:
            raise ConnectionError("the connection was closed")

    async def read(self, span: Span) -> list[int]:
        client, count = self._client, span.end - span.start
        request = {
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
            "input": client.read_input_registers,
            "holding": client.read_holding_registers,
        }[span.table]
        ask = partial(request, span.start, count=count, device_id=span.device)
        try:
            reply = await self._ask(ask, span.device)
        except NoAnswerError:  # noise on a serial line spoils a frame now and then
            reply = await self._ask(ask, span.device)
        # Bits come in whole bytes.
        words = [*map(int, reply.bits[:count])] or [*reply.registers]
        if len(words) != count:
            raise RefusedError(f"the device answers with {len(words)} values, not {count}")
        return words

    async def write(self, span: Span, words: list[int]) -> None:
        """A value of several words is one request, so the PLC never sees half of it."""
        client, start, device = self._client, span.start, span.device
        if span.table == "coil":
            ask = partial(client.write_coil, start, bool(words[0]), device_id=device)
        elif len(words) == 1:
            ask = partial(client.write_register, start, words[0], device_id=device)
        else:
            ask = partial(client.write_registers, start, words, device_id=device)
        await self._ask(ask, device)

    async def _ask(self, request: Callable[[], Awaitable[ModbusPDU]], device: int) -> ModbusPDU:
        async with self._lock:
            await asyncio.sleep(self._silence_s)
            self.check()
            try:
                reply = await request()
            except ModbusIOException:
                self.check()
                # An RTU reply does not name its request. A late one must not answer the next.
                await asyncio.sleep(self._timeout_s if self._is_rtu else 0)
                raise NoAnswerError(f"device {device} does not answer") from None
        if reply.isError() and reply.exception_code in _FROM_A_BRIDGE:
            raise NoAnswerError(f"device {device} does not answer behind its bridge")
        if reply.isError():
            raise ExceptionReplyError(reply.exception_code)
        return reply


@asynccontextmanager
async def open_line(settings: Modbus) -> AsyncIterator[Line]:
    client, cause = _client(settings), _LastWarning()
    # pymodbus only logs why it cannot connect, and it logs each error that it also raises.
    logger = logging.getLogger("pymodbus.logging")
    logger.propagate, logger.handlers = False, [cause]
    try:
        if not await client.connect():
            raise ConnectionError(cause.words or "it does not answer")
        client.set_max_no_responses(2**31)  # the poller decides when the line is lost
        yield Line(client, settings)
    finally:
        client.close()


def _client(settings: Modbus) -> ModbusBaseClient:
    """The gateway itself tries again and reconnects, so that no old write is repeated."""
    if settings.serial:
        return AsyncModbusSerialClient(
            settings.serial,
            baudrate=settings.baud,
            parity=settings.parity[0].upper(),
            stopbits=settings.stop_bits,
            timeout=settings.timeout,
            retries=0,
            reconnect_delay=0,
        )
    url = urlsplit(settings.endpoint or "")
    return AsyncModbusTcpClient(
        url.hostname or "",
        port=url.port or MODBUS_PORT,
        framer=FramerType.SOCKET if url.scheme == "tcp" else FramerType.RTU,
        timeout=settings.timeout,
        retries=0,
        reconnect_delay=0,
    )


class _LastWarning(logging.Handler):
    words = ""

    def emit(self, record: logging.LogRecord) -> None:
        self.words = (
            record.getMessage().partition("\n")[0].removeprefix("Failed to connect").strip()
        )
