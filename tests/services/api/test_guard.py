"""Tokens, roles, origins and limits, over real HTTP on loopback."""

import logging
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import httpx
import pytest
from starlette.datastructures import Headers

from services.api import connections, guard
from services.api.access import Access, origin_refusal
from services.api.app import create_app
from services.api.health import create_health_app
from services.api.server import listen, serving, url_of
from services.api.tokens import ROLES, Caller, Tokens, issue, revoke
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.metrics import Metrics
from tests.services.village import START, message, village

SEND, SITE = "/api/v1/telemetry", "/api/v1/sites/village"
FRAME, REPLAN = message(0, {"tower.level": 4}), b'{"action": "replan"}'


class Door:
    """A served journal with no dispatcher, and a token of each role, named after it."""

    def __init__(self, folder, stack, health_only=False, **terms):
        self.file = folder / "tokens"
        self.tokens = {role: issue(self.file, Caller(role, role)) for role in ROLES}
        access = Access(Tokens(self.file), **terms)
        bus = stack.enter_context(closing(SqliteBus(folder / "state")))
        self.journal = EmbeddedBackend([village()], bus, START.timestamp)
        metrics = Metrics(self.journal)
        create = partial(create_app, self.journal, metrics, access=access)
        if health_only:
            create = partial(create_health_app, metrics, access=access)
        listener = stack.enter_context(listen(0))
        self.address, url = listener.getsockname(), url_of(listener)
        stack.enter_context(serving(create, listener, access))
        client = httpx.Client(base_url=url, trust_env=False, timeout=60, verify=False)
        self.http = stack.enter_context(client)

    def of(self, role):
        return {"Authorization": f"Bearer {self.tokens[role]}"} if role else {}

    def ask(self, role, path, body=None, **headers):
        method = "GET" if body is None else "POST"
        return self.http.request(method, path, content=body, headers=self.of(role) | headers)

    def events(self, role):
        return self.http.stream("GET", f"{SITE}/events", headers=self.of(role))

    @contextmanager
    def half_sent(self, role, path, size):
        head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {size}\r\n"
        with socket.create_connection(self.address, 60) as raw:
            raw.sendall(f"{head}Authorization: Bearer {self.tokens[role]}\r\n\r\n[".encode())
            yield raw


@pytest.fixture(scope="module")
def door(tmp_path_factory):
    with ExitStack() as stack:
        yield Door(tmp_path_factory.mktemp("door"), stack, hosts=frozenset({"scada.example"}))


@pytest.fixture
def new_door(tmp_path):
    with ExitStack() as stack:
        yield partial(Door, tmp_path, stack)


def test_every_route_but_the_probes_needs_a_token_and_the_document_says_so(door):
    document = door.ask("viewer", "/openapi.json").json()
    assert document["components"]["securitySchemes"]["bearer"]["scheme"] == "bearer"
    for template, operations in document["paths"].items():
        for method, operation in operations.items():
            reply = door.http.request(method, re.sub("{.*}", "village", template))
            is_probe = template in ("/healthz", "/readyz")
            assert reply.status_code == (200 if is_probe else 401), template
            assert ("security" in operation) != is_probe
    assert door.ask(None, "/api/v1/not-yet-made").headers["WWW-Authenticate"].startswith("Bearer")
    assert door.ask(None, "/").is_success


@pytest.mark.parametrize(
    ("path", "body", "allowed"),
    [
        (SEND, FRAME, {"ingest"}),
        (f"{SITE}/commands", REPLAN, {"operator"}),
        (f"{SITE}/prices", b"{}", {"ingest", "operator"}),
        (f"{SITE}/gateways", b"{}", {"ingest"}),
        (f"{SITE}/not-yet-made", b"{}", {"operator"}),
        (f"{SITE}/setpoints", None, set(ROLES)),
        (f"{SITE}/plan", None, {"viewer", "operator"}),
        ("/metrics", None, {"viewer", "operator"}),
    ],
)
def test_each_role_may_do_its_own_work_and_no_other(door, path, body, allowed):
    assert {r for r in ROLES if door.ask(r, path, body).status_code not in (401, 403)} == allowed


def test_another_spelling_of_a_path_gains_nothing(door):
    for path in (f"{SEND}%0A", f"{SEND}/", "/api/v1/%74elemetry", f"/{SEND}"):
        assert not door.ask("operator", f"{door.http.base_url}{path}", FRAME).is_success
    assert not door.ask(None, "/console/%2e%2e/metrics").is_success


def test_a_wrong_token_is_refused_and_is_not_logged(door, caplog):
    good = door.tokens["viewer"]
    stored = re.search(r"sha256:(\w+)", door.file.read_text())[1]
    with caplog.at_level(logging.INFO, "clearwell"):
        for header in (f"Bearer {good[:-1]}", f"Basic {good}", good, "Bearer", f"Bearer {stored}"):
            assert door.ask(None, "/api/v1/me", Authorization=header).status_code == 401
        assert door.ask(None, f"/{good}?token={good}", Authorization=b"Bearer \xff").is_client_error
    assert "answered 401" in caplog.text and good[:-1] not in caplog.text
    me = door.ask(None, "/api/v1/me", Authorization=f"bearer  {good}")
    assert me.json() == {"name": "viewer", "role": "viewer"}


def test_a_revoked_token_stops_at_once_even_in_an_open_stream(new_door):
    door = new_door()
    with door.events("viewer") as stream:
        lines = stream.iter_lines()
        assert next(lines).startswith("event:")
        revoke(door.file, "viewer")
        door.journal.ingest([message(0, {"tower.level": 4.321})])
        assert "4.321" not in "".join(lines)
    assert [door.ask(role, SITE).status_code for role in ROLES] == [401, 200, 200]
    door.tokens["viewer"] = issue(door.file, Caller("new", "viewer"))
    assert door.ask("viewer", SITE).is_success
    door.file.rename(moved := door.file.with_name("moved"))
    assert [door.ask(role, SITE).status_code for role in (None, "operator")] == [503, 503]
    moved.rename(door.file)
    assert door.ask("operator", SITE).is_success


def test_a_workers_metrics_are_guarded_too(new_door):
    door = new_door(health_only=True)
    assert [door.ask(role, "/metrics").status_code for role in (None, "viewer")] == [401, 200]
    assert door.ask(None, "/readyz").is_success


@pytest.mark.parametrize(
    ("host", "open_", "with_tokens"),
    [
        *[(h, True, True) for h in ("LocalHost:80", "localhost.", "127.0.0.2:1", "[::1]:8080")],
        *[(h, False, True) for h in ("192.0.2.1:8080", "[2001:db8::1]", "Scada.Example.:443")],
        *[(h, False, False) for h in ("", "::1", "localhost.a.example", "127.0.0.1.a.example")],
        *[(h, False, False) for h in ("localhost:80@a.example", "a.scada.example", "localhost\n")],
    ],
)
def test_only_its_own_names_are_answered(host, open_, with_tokens):
    named = Access(tokens=object(), hosts=frozenset({"scada.example"}))
    answers = [
        not origin_refusal("GET", "http", Headers({"host": host}), a) for a in (Access(), named)
    ]
    assert answers == [open_, with_tokens]


@pytest.mark.parametrize(
    ("scheme", "host", "origin", "site", "allowed"),
    [
        ("http", "[::1]:8080", "http://[::1]:8080", "same-origin", True),
        ("https", "scada.example", "https://scada.example", "same-origin", True),
        ("http", "scada.example", "https://scada.example:8443", "same-origin", True),  # a proxy
        ("http", "127.0.0.1:8080", "https://scada.example", None, True),  # that changes Host
        ("https", "scada.example", "http://scada.example", None, False),
        ("https", "scada.example", "https://scada.example:3000", "same-site", False),
        ("http", "localhost:8080", "http://localhost:3000", None, False),
        ("http", "localhost:8080", "null", None, False),
        ("http", "localhost:8080", "", None, False),
        ("http", "scada.example", "http://scada.example.a.example", None, False),
    ],
)
def test_only_its_own_pages_may_write(scheme, host, origin, site, allowed):
    headers = Headers({"host": host, "origin": origin} | ({"sec-fetch-site": site} if site else {}))
    access = Access(tokens=object(), hosts=frozenset({"scada.example"}))
    assert (not origin_refusal("POST", scheme, headers, access)) == allowed


def test_another_site_may_link_to_the_console_but_not_use_or_frame_it(door):
    cross = {"Sec-Fetch-Site": "cross-site"}
    page = door.ask(None, "/", **cross, **{"Sec-Fetch-Dest": "document"})
    fetched = door.ask("viewer", SITE, **cross, **{"Sec-Fetch-Dest": "empty"})
    assert (page.status_code, fetched.status_code) == (200, 403)
    for reply in (page, fetched, door.ask("viewer", SITE, Host="scada.example")):
        assert reply.headers["X-Content-Type-Options"] == "nosniff"
        assert "frame-ancestors 'none'" in reply.headers["Content-Security-Policy"]
        assert "Access-Control-Allow-Origin" not in reply.headers


def test_a_large_body_is_refused_before_it_is_sent(door):
    for role, path, size in (("ingest", SEND, 2**23 + 1), ("operator", f"{SITE}/commands", 2**21)):
        with door.half_sent(role, path, size) as raw:
            assert raw.recv(99).startswith(b"HTTP/1.1 413")
    unstated = iter([REPLAN, b" " * 2**20])
    assert door.ask("operator", f"{SITE}/commands", unstated).status_code == 413
    assert door.ask("ingest", SEND, FRAME.ljust(2**23)).status_code == 202


def test_a_slow_body_or_a_silent_client_is_sent_away(new_door, monkeypatch):
    door = new_door()
    monkeypatch.setattr(guard, "BODY_S", 0.05)
    with door.half_sent("ingest", SEND, 100) as raw:
        assert raw.makefile("rb").read().startswith(b"HTTP/1.1 408")
    monkeypatch.setattr(connections, "MAX_WAITING", 3)
    with ExitStack() as stack:
        silent = [stack.enter_context(socket.create_connection(door.address, 15)) for _ in range(4)]
        assert silent[0].recv(1) == b"" and door.ask("operator", SITE).is_success
    monkeypatch.setattr(connections, "HEADERS_S", 0.05)
    with socket.create_connection(door.address, 15) as raw:
        assert raw.recv(1) == b""


def test_a_request_that_outlasts_the_service_is_told_so(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("services.api.server.SHUTDOWN_GRACE_S", 0)
    with ExitStack() as client:
        with ExitStack() as service:
            door = Door(tmp_path, service)
            raw = client.enter_context(door.half_sent("ingest", SEND, 100))
            assert door.ask("viewer", SITE).is_success
        assert raw.recv(99).startswith(b"HTTP/1.1 503")
    assert "Traceback" not in caplog.text


def test_a_bucket_gives_a_burst_and_then_its_rate():
    now = 0.0
    bucket = guard.TokenBucket(2, lambda: now)
    assert [bucket.take() for _ in range(21)] == [0] * 20 + [0.5]
    now += 1
    assert [bucket.take() for _ in range(3)] == [0, 0, 0.5]
    now += 1000
    assert sum(not bucket.take() for _ in range(100)) == 20


def test_a_flood_of_frames_or_of_wrong_tokens_leaves_the_operator_alone(new_door, monkeypatch):
    monkeypatch.setattr(guard, "TokenBucket", partial(guard.TokenBucket, clock=lambda: 0))
    door = new_door(rate=1)
    replies = [door.ask("ingest", SEND, FRAME) for _ in range(11)]
    assert [each.status_code for each in replies] == [202] * 10 + [429]
    assert replies[-1].headers["Retry-After"] == "1"
    wrong = {door.ask(None, SITE, Authorization=f"Bearer {n}").status_code for n in range(30)}
    assert wrong == {401}
    assert door.ask("ingest", f"{SITE}/setpoints").is_success
    assert door.ask("operator", f"{SITE}/commands", REPLAN).status_code == 202


def test_frames_that_wait_for_the_disk_take_neither_every_thread_nor_all_memory(new_door):
    door, disk = new_door(), threading.Event()
    ingest, door.journal.ingest = door.journal.ingest, lambda batch: disk.wait(60) and ingest(batch)
    with ThreadPoolExecutor(45) as pool, ExitStack() as stack:
        stack.callback(disk.set)
        sent = [pool.submit(door.ask, "ingest", SEND, FRAME) for _ in range(45)]
        large = [stack.enter_context(door.half_sent("ingest", SEND, 2**23)) for _ in range(33)]
        assert large[-1].recv(99).startswith(b"HTTP/1.1 429")
        assert door.ask("operator", f"{SITE}/commands", REPLAN).status_code == 202
        assert not any(each.done() for each in sent)
    assert {each.result().status_code for each in sent} == {202}


def test_each_caller_has_its_own_number_of_streams(new_door):
    door = new_door(streams=1)
    with door.events("viewer"), door.events("viewer") as second, door.events("operator") as other:
        assert (second.status_code, other.status_code) == (429, 200)
        assert door.ask("viewer", SITE).is_success
    for _ in range(3000):  # until the server has seen the first one close
        with door.events("viewer") as again:
            if again.is_success:
                break
    assert again.is_success
