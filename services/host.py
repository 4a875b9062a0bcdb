"""What both hosts share: a port, and the API and the dispatcher behind it."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from ipaddress import ip_address
from typing import NamedTuple

import uvicorn
from fastapi import FastAPI

from dispatch.errors import InputError
from services.api.access import OPEN, Access
from services.api.app import create_app
from services.api.connections import protocol_with_timeouts
from services.api.health import create_health_app
from services.dispatcher.runtime.loop import Dispatcher
from services.fleet import ApiBackend, Fleet
from services.metrics import Metrics
from services.tokens import how_to_make

LOOPBACK = "127.0.0.1"
GRACE_S = 3  # for the requests that are under way when the service stops


class Service(NamedTuple):
    """`is_alive` may raise the InputError that has ended the service."""

    url: str
    fleet: Fleet
    is_alive: Callable[[], bool]


def listen(port: int, host: str = LOOPBACK, access: Access = OPEN) -> socket.socket:
    """Take a port; 0 takes any that is free. Only loopback can be had without tokens."""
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
    """Run the dispatcher, if any, and what the fleet can serve. `check` raises a fatal fault."""
    if isinstance(fleet, ApiBackend):
        create = partial(create_app, fleet, metrics, access=access)
    else:
        create = partial(create_health_app, metrics, access=access)
    url = url_of(listener, access)
    with ExitStack() as stack:
        threads: list[threading.Thread] = [stack.enter_context(dispatcher)] if dispatcher else []
        threads.append(stack.enter_context(serving(create, listener, access)))
        if dispatcher:  # it stops first, or a signal that also ended its solver means a fallback
            stack.push(dispatcher)

        def is_alive() -> bool:
            check()
            return all(thread.is_alive() for thread in threads)

        yield Service(url, fleet, is_alive)


@contextmanager
def serving(
    create: Callable[[Callable[[], bool]], FastAPI], listener: socket.socket, access: Access = OPEN
) -> Iterator[threading.Thread]:
    """Serve an app until the block ends. `create` is given a way to ask if that has come."""
    # Without this, a small reply waits 40 ms for the acknowledgement of its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        create(lambda: server.should_exit),
        http=protocol_with_timeouts(),
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,  # nothing is decided by them, and anyone can send them
        server_header=False,
        timeout_graceful_shutdown=GRACE_S,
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
