"""Who may do what. A route that is not named here needs a viewer to read, an operator to write."""

import re
import ssl
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated

from fastapi import Depends, Request
from starlette.datastructures import Headers

from services.api.tokens import LOCAL, Caller, Tokens

TELEMETRY = "/api/v1/telemetry"
READING = ("GET", "HEAD")
PRICES = re.compile(r"/api/v1/sites/[^/]+/prices")

_PUBLIC = re.compile(r"/(healthz|readyz|favicon\.ico|console/.+)?")
_GATEWAY_READS = re.compile(
    r"/openapi\.json|/api/v1/(me|sites(/[^/]+(/(state|setpoints|heartbeat|events))?)?)"
)
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::(\d{1,5}))?")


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


def name_in(authority: str) -> str:
    """The host of `host[:port]`, or nothing if it is malformed."""
    parts = _AUTHORITY.fullmatch(authority.lower())
    return (parts[1] or parts[2].removesuffix(".")) if parts else ""


def address_of(name: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(name)
    except ValueError:
        return None


def is_loopback(name: str) -> bool:
    address = address_of(name)
    return address.is_loopback if address else name == "localhost"


def foreign(method: str, scheme: str, headers: Headers, access: Access) -> str:
    """Why a request is not meant for this service, or comes from another site's page."""
    host = headers.get("host", "").lower()
    if not _is_ours(name_in(host), access):
        return "this service does not answer to that host name; see `serve --allow-host`"
    elsewhere = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    if method in READING:
        # Such a page could not read the answer, but it could use up the streams and the rate.
        is_link = headers.get("sec-fetch-dest", "document") == "document"
        return "a page from another site may not use this service" * (elsewhere and not is_link)
    origin = headers.get("origin")
    if elsewhere or (origin is not None and not _is_own_page(origin.lower(), scheme, host, access)):
        return "a page from another site may not write to this service"
    return ""


def _is_ours(name: str, access: Access) -> bool:
    """Another site can point a name of its own at us, but not an address."""
    return is_loopback(name) or name in access.hosts or bool(access.tokens and address_of(name))


def _is_own_page(origin: str, scheme: str, host: str, access: Access) -> bool:
    """A proxy may end TLS, and may change the Host header or drop its port."""
    its_scheme, _, authority = origin.partition("://")
    return its_scheme in (scheme, "https") and (
        authority == host or name_in(authority) in access.hosts
    )
