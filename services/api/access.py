"""Who may do what. A route that is not named here needs a viewer to read, an operator to write."""

import re
import ssl
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from services.tokens import LOCAL, Caller, Tokens

TELEMETRY = "/api/v1/telemetry"
READING = ("GET", "HEAD")
PRICES = re.compile(r"/api/v1/sites/[^/]+/prices")

_PUBLIC = re.compile(r"/(healthz|readyz|favicon\.ico|console/.+)?")
_GATEWAY_READS = re.compile(
    r"/openapi\.json|/api/v1/(me|sites(/[^/]+(/(state|setpoints|heartbeat|events))?)?)"
)


@dataclass(frozen=True)
class Access:
    """The terms on which a service answers. By default: to this machine, with no tokens."""

    tokens: Tokens | None = None
    hosts: frozenset[str] = frozenset()  # its names, besides localhost
    tls: ssl.SSLContext | None = None
    rate: float = 2000  # requests a second for each caller; 0 is no limit
    streams: int = 200  # open at once for each caller


OPEN = Access()


async def _who(request: Request) -> Caller:
    caller: Caller = request.scope["caller"]
    return caller


Who = Annotated[Caller, Depends(_who)]


def is_public(method: str, path: str) -> bool:
    return method in READING and bool(_PUBLIC.fullmatch(path))


def may(caller: Caller, method: str, path: str) -> bool:
    if caller is LOCAL:
        return True
    if method in READING:
        return caller.role != "ingest" or bool(_GATEWAY_READS.fullmatch(path))
    if path == TELEMETRY:
        return caller.role == "ingest"
    return caller.role == "operator" or (caller.role == "ingest" and bool(PRICES.fullmatch(path)))
