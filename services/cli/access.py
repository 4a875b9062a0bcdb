"""The options that say where a service listens, whom it answers, and how clients reach it."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from dispatch.errors import InputError

if TYPE_CHECKING:
    from services.api.access import Access

LogFormat = Annotated[
    Literal["text", "json"], Option(help="The log on standard error; json is one object a line.")
]
TokenFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="A file that holds the token. By default, CLEARWELL_TOKEN."),
]
CaFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="The certificates to trust for https. By default, the system's."),
]


@dataclass(frozen=True)
class AccessOptions:
    HEADING = "Access"

    host: Annotated[
        str, Option(metavar="ADDRESS", help="Where to listen. All but loopback needs --tokens.")
    ] = "127.0.0.1"
    tokens: Annotated[
        Path | None,
        Option(metavar="FILE", help="Answer only to these tokens; see `clearwell token`."),
    ] = None
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A name that clients use for the service. May be repeated."),
    ] = None
    tls_cert: Annotated[
        Path | None, Option(metavar="FILE", help="Serve https with this PEM certificate.")
    ] = None
    tls_key: Annotated[Path | None, Option(metavar="FILE", help="Its private key.")] = None
    rate_limit: Annotated[
        float, Option(metavar="N", help="Requests a second for each caller; 0 is no limit.")
    ] = 2000
    max_streams: Annotated[
        int, Option(metavar="N", min=1, help="Open event streams for each caller.")
    ] = 200

    def read(self) -> "Access":
        from services.api.access import Access, name_in
        from services.api.server import server_context
        from services.api.tokens import Tokens, how_to_make

        if self.tls_key and not self.tls_cert:
            raise InputError("--tls-key needs --tls-cert")
        if self.allow_host and not self.tokens:
            cause = "--allow-host lets other machines in by a proxy, so it needs --tokens FILE"
            raise InputError(f"{cause}; {how_to_make()}")
        if not (self.rate_limit == 0 or 1 <= self.rate_limit < math.inf):
            raise InputError("--rate-limit must be 1 or more, or 0 for no limit")
        if self.tokens and not self.tokens.exists():
            raise InputError(f"there is no such file; {how_to_make(self.tokens)}", self.tokens)
        names = {name_in(self.host), *map(_host_name, self.allow_host or ())} - {""}
        return Access(
            tokens=Tokens(self.tokens) if self.tokens else None,
            hosts=frozenset(names - {"localhost", "127.0.0.1"} if self.tokens else ()),
            tls=server_context(self.tls_cert, self.tls_key) if self.tls_cert else None,
            rate=self.rate_limit,
            streams=self.max_streams,
        )


def _host_name(given: str) -> str:
    from services.api.access import address_of, name_in

    try:
        name = given.lower() if address_of(given) else name_in(given.encode("idna").decode())
    except UnicodeError:
        name = ""
    if not name:
        raise InputError(f"--allow-host takes one name, such as scada.example, not {given!r}")
    return name
