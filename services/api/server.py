"""The HTTP server of both hosts: its port, its TLS certificate, and its threads."""

import os
import re
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple, NoReturn

import uvicorn
from fastapi import FastAPI

from dispatch.errors import InputError
from dispatch.text_files import read_bytes
from services.api.access import OPEN, Access
from services.api.app import create_app
from services.api.connections import protocol_with_timeouts
from services.api.health import create_health_app
from services.api.tokens import how_to_make
from services.runtime.fleet import ApiBackend, Fleet
from services.runtime.loop import Dispatcher
from services.runtime.metrics import Metrics

LOOPBACK = "127.0.0.1"
SHUTDOWN_GRACE_S = 3  # for the requests that are under way when the service stops


class Service(NamedTuple):
    """`is_alive` may raise the InputError that has ended the service."""

    url: str
    fleet: Fleet
    is_alive: Callable[[], bool]


def listen(port: int, host: str = LOOPBACK, access: Access = OPEN) -> socket.socket:
    """Open a port; 0 means any free port. Without tokens, only loopback is allowed."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"--host: {host!r} is not an address or a known name") from None
    family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    if not (access.tokens or ip_address(address[0]).is_loopback):
        cause = f"other machines can reach {host}, so the service needs --tokens FILE"
        raise InputError(f"{cause}; {how_to_make()}")
    try:
        both = address[0] == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, dualstack_ipv6=both)
    except OSError as error:
        why = os.strerror(error.errno or 0).lower()
        flag = "--host" if "address" in why and "in use" not in why else "--port"
        cause = f"cannot listen on port {port} of {host} ({why}); give another {flag}"
        raise InputError(cause) from None


def listen_or_any(port: int, host: str = LOOPBACK, access: Access = OPEN) -> socket.socket:
    try:
        return listen(port, host, access)
    except InputError:
        return listen(0, host, access)


def url_of(listener: socket.socket, access: Access = OPEN) -> str:
    """Where this machine reaches the service."""
    host, port, *_ = listener.getsockname()
    host = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)
    return f"{'https' if access.tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


@contextmanager
def hosting(
    fleet: Fleet,
    metrics: Metrics,
    dispatcher: Dispatcher | None,
    listener: socket.socket,
    access: Access,
    check: Callable[[], None] = lambda: None,
) -> Iterator[Service]:
    """Run the dispatcher, if any, and the HTTP server. `check` raises any fatal fault.

    A process without the API role serves only its health and its metrics.
    """
    if isinstance(fleet, ApiBackend):
        create = partial(create_app, fleet, metrics, access=access)
    else:
        create = partial(create_health_app, metrics, access=access)
    url = url_of(listener, access)
    with ExitStack() as stack:
        threads: list[threading.Thread] = [stack.enter_context(dispatcher)] if dispatcher else []
        threads.append(stack.enter_context(serving(create, listener, access)))
        if dispatcher:  # stop it first: a signal that killed its solver must not cause a fallback
            stack.push(dispatcher)

        def is_alive() -> bool:
            check()
            return all(thread.is_alive() for thread in threads)

        yield Service(url, fleet, is_alive)


@contextmanager
def serving(
    create: Callable[[Callable[[], bool]], FastAPI], listener: socket.socket, access: Access = OPEN
) -> Iterator[threading.Thread]:
    """Serve an app until the block ends. `create` gets a function that says if it is stopping."""
    # Without this, a small reply waits 40 ms for the acknowledgement of its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        create(lambda: server.should_exit),
        http=protocol_with_timeouts(),
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,  # any client can forge them
        server_header=False,
        timeout_graceful_shutdown=SHUTDOWN_GRACE_S,
    )
    config.load()
    config.ssl = access.tls
    server: uvicorn.Server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        while thread.is_alive() and not server.started:
            time.sleep(0.01)
        yield thread
    finally:
        server.should_exit = True
        thread.join()


_CAUSES = {
    "KEY_VALUES_MISMATCH": "is not the key of the certificate in {certificate}",
    "NO_CERTIFICATE_ASSIGNED": "is not the key of the certificate in {certificate}",
    "EE_KEY_TOO_SMALL": "is too short a key; use RSA of 2048 bits or more, or an EC key",
}


def server_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    """Load the certificate and its key. With no `key`, both are in the certificate's file."""
    _check_holds(certificate, "certificate", "")
    hint = "" if key else "; name its file with --tls-key"
    _check_holds(key := key or certificate, "private key", hint)

    def ask_for_password() -> NoReturn:
        raise InputError("is encrypted; `openssl pkey -in FILE -out NEW` removes its password", key)

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(certificate, key, ask_for_password)
    except ssl.SSLError as error:
        if cause := _CAUSES.get(error.reason):
            raise InputError(cause.format(certificate=certificate), key) from None
        why = (error.reason or "damaged").replace("_", " ").lower()
        raise InputError(f"this file or its key {key} is unusable ({why})", certificate) from None
    return context


def _check_holds(file: Path, what: str, hint: str) -> None:
    if not re.search(f"-----BEGIN [A-Z ]*{what.upper()}-----".encode(), read_bytes(file, 10**6)):
        raise InputError(f"holds no {what} in PEM form, saved as ASCII or UTF-8{hint}", file)
