"""What both hosts share: a port on loopback, and an HTTP server on it."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import uvicorn
from fastapi import FastAPI

from dispatch.errors import InputError
from services.fleet import Fleet

# There are no tokens, so no other machine may reach the service.
LOOPBACK = "127.0.0.1"


class Service(NamedTuple):
    """`is_alive` may raise the InputError that has ended the service."""

    url: str
    fleet: Fleet
    is_alive: Callable[[], bool]


def listen(port: int) -> socket.socket:
    """Take a port on loopback; 0 takes any that is free."""
    try:
        return socket.create_server((LOOPBACK, port))
    except OSError as error:
        why = os.strerror(error.errno or 0).lower()
        raise InputError(f"cannot listen on port {port} ({why}); give another --port") from None


def listen_or_any(port: int) -> socket.socket:
    try:
        return listen(port)
    except InputError:
        return listen(0)


def url_of(listener: socket.socket) -> str:
    return f"http://{LOOPBACK}:{listener.getsockname()[1]}"


@contextmanager
def serving(
    create: Callable[[Callable[[], bool]], FastAPI], listener: socket.socket
) -> Iterator[threading.Thread]:
    """Serve an app until the block ends. `create` is given a way to ask if that has come."""
    # Without this, a small reply waits 40 ms for the acknowledgement of its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    app = create(lambda: server.should_exit)
    server: uvicorn.Server = uvicorn.Server(
        uvicorn.Config(
            app, log_config=None, access_log=False, lifespan="off", timeout_graceful_shutdown=3
        )
    )
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        while thread.is_alive() and not server.started:
            time.sleep(0.01)
        yield thread
    finally:
        server.should_exit = True
        thread.join()
