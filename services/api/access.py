"""Access rules: which role may use which route, and which hosts and origins are accepted.

A route that is not named here needs a viewer to read it, and an operator to write to it.
"""

import re
import ssl
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated

from fastapi import Depends, Request
from starlette.datastructures import Headers

from services.api.tokens import LOCAL, Caller, Tokens

TELEMETRY_PATH = "/api/v1/telemetry"
READ_METHODS = ("GET", "HEAD")
PRICES_PATH = re.compile(r"/api/v1/sites/[^/]+/prices")

_REPORTS_PATH = re.compile(r"/api/v1/sites/[^/]+/gateways")
_PUBLIC = re.compile(r"/(healthz|readyz|favicon\.ico|console/.+)?")
_GATEWAY_READS = re.compile(
    r"/openapi\.json|/api/v1/(me|sites(/[^/]+(/(state|setpoints|heartbeat|events))?)?)"
)
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::(\d{1,5}))?")


@dataclass(frozen=True)
class Access:
    """A service's access settings. By default it answers this machine only, with no tokens."""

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
    return method in READ_METHODS and bool(_PUBLIC.fullmatch(path))


def is_allowed(caller: Caller, method: str, path: str) -> bool:
    if caller is LOCAL:
        return True
    if method in READ_METHODS:
        return caller.role != "ingest" or bool(_GATEWAY_READS.fullmatch(path))
    if path == TELEMETRY_PATH or _REPORTS_PATH.fullmatch(path):
        return caller.role == "ingest"
    is_price_feed = caller.role == "ingest" and bool(PRICES_PATH.fullmatch(path))
    return caller.role == "operator" or is_price_feed


def host_name(authority: str) -> str:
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


def origin_refusal(method: str, scheme: str, headers: Headers, access: Access) -> str:
    """Why a request's host or origin is refused, or an empty string if it is accepted.

    Listening on loopback keeps other machines out, but not another website's page in the user's
    browser. These checks stop cross-site request forgery and DNS rebinding.
    """
    host = headers.get("host", "").lower()
    if not _is_our_host(host_name(host), access):
        return "this service does not answer to that host name; see `serve --allow-host`"
    is_cross_site = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    if method in READ_METHODS:
        # A cross-site page cannot read the answer, but it could use up the rate and stream limits.
        is_link = headers.get("sec-fetch-dest", "document") == "document"
        is_refused = is_cross_site and not is_link
        return "a page from another site may not use this service" if is_refused else ""
    origin = headers.get("origin")
    is_ours = origin is None or _is_our_origin(origin.lower(), scheme, host, access)
    if is_cross_site or not is_ours:
        return "a page from another site may not write to this service"
    return ""


def _is_our_host(name: str, access: Access) -> bool:
    """DNS rebinding needs a host name, so a numeric address is safe."""
    return is_loopback(name) or name in access.hosts or bool(access.tokens and address_of(name))


def _is_our_origin(origin: str, scheme: str, host: str, access: Access) -> bool:
    """A proxy may terminate TLS, and may change the Host header or drop its port."""
    its_scheme, _, authority = origin.partition("://")
    is_our_name = authority == host or host_name(authority) in access.hosts
    return its_scheme in (scheme, "https") and is_our_name
