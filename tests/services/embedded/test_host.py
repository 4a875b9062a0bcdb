"""Where the service listens, and TLS. No test binds or calls an address beyond loopback."""

import logging
import socket
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from dispatch.errors import InputError
from services.api.access import Access
from services.api.client import connection
from services.api.health import create_health_app
from services.api.server import listen, serving, url_of
from services.api.tokens import Caller, issue
from services.cli.app import run
from services.cli.serve import AccessFlags, _announce
from services.runtime.fleet import Fleet
from services.runtime.metrics import Metrics
from services.simulator.link import connect
from tests.services.village import TEXT

PEM = serialization.Encoding.PEM


def pem_of(key, password=None):
    lock = serialization.BestAvailableEncryption(password) if password else None
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(PEM, form, lock or serialization.NoEncryption())


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, now = tmp_path_factory.mktemp("tls"), datetime.now(UTC)
    key, other = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    name = x509.Name.from_rfc4514_string("CN=test")
    own = x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))])
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + timedelta(1))
    certificate = draft.add_extension(own, False).sign(key, hashes.SHA256())
    text = certificate.public_bytes(PEM)
    for file, content in {
        "cert": text,
        "key": pem_of(key),
        "both": b"\xef\xbb\xbf" + (text + pem_of(key)).replace(b"\n", b"\r\n"),
        "other": pem_of(other),
        "locked": pem_of(key, b"made-up"),
        "der": certificate.public_bytes(serialization.Encoding.DER),
        "cut": text[:200],
        "site.yaml": TEXT.encode(),
        "token": issue(folder / "tokens", Caller("wall", "viewer")).encode(),
    }.items():
        (folder / file).write_bytes(content)
    return folder


def served(stack, access, host="127.0.0.1"):
    listener, metrics = stack.enter_context(listen(0, host, access)), Metrics(Fleet([]))
    url = url_of(listener, access)
    stack.enter_context(serving(lambda s: create_health_app(metrics, s, access), listener, access))
    return url


@pytest.fixture
def bound(monkeypatch):
    """The addresses that would have been bound."""
    asked = []
    monkeypatch.setattr(socket, "create_server", lambda address, **_: asked.append(address[0]))
    return asked


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "0", "192.0.2.1", "::ffff:192.0.2.1"])
def test_beyond_loopback_it_needs_tokens(host, bound):
    with pytest.raises(InputError, match=r"needs --tokens FILE; make one with `clearwell token"):
        listen(0, host)
    assert not bound
    listen(0, host, Access(tokens=object()))
    assert len(bound) == 1


@pytest.mark.parametrize("role", [None, "twin", "dispatch", "api"])
def test_no_role_starts_on_another_address_without_tokens(role, files, bound, capfd):
    kafka = ["--kafka", "127.0.0.1:1", "--role", role] if role else ["--state", str(files / "s")]
    assert run(["serve", str(files / "site.yaml"), "--host", "0.0.0.0", *kafka]) == 2
    assert "needs --tokens" in capfd.readouterr().err
    assert not bound and not (files / "s").exists()


@pytest.mark.parametrize(
    ("address", "tls", "warned"), [("::", None, True), ("::", 1, False), ("::1", None, False)]
)
def test_it_warns_where_tokens_would_travel_unencrypted(address, tls, warned, caplog):
    with caplog.at_level(logging.WARNING):
        _announce([], "", "", address, Access(tls=tls))
    assert ("unencrypted" in caplog.text) == warned


def test_it_serves_on_the_loopback_of_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    with ExitStack() as stack, httpx.Client(**connection(served(stack, Access(), "::1"))) as http:
        assert http.get("/metrics").is_success


@pytest.mark.parametrize("names", [("cert", "key"), ("both", None)])
def test_a_client_that_trusts_the_certificate_is_served_over_tls(files, names):
    certificate, key = (name and files / name for name in names)
    access = AccessFlags(tokens=files / "tokens", tls_cert=certificate, tls_key=key).read()
    with ExitStack() as stack:
        url = served(stack, access)
        with httpx.Client(**connection(url, files / "token", files / "cert")) as http:
            assert url.startswith("https://") and http.get("/metrics").is_success
        with pytest.raises(InputError, match="not trusted"), connect(url, "village") as link:
            link.brief()


def test_an_idle_tls_connection_does_not_hold_up_a_stop(files, caplog):
    access = AccessFlags(tokens=files / "tokens", tls_cert=files / "both").read()
    with ExitStack() as client, ExitStack() as server:
        arguments = connection(served(server, access), files / "token", files / "cert")
        assert client.enter_context(httpx.Client(**arguments)).get("/healthz").is_success
    assert "timeout graceful shutdown exceeded" not in caplog.text


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--tls-key key", "--tls-key needs --tls-cert"),
        ("--tls-cert absent", "absent: there is no such file"),
        ("--tls-cert cert", "cert: holds no private key"),
        ("--tls-cert key --tls-key cert", "key: holds no certificate"),
        ("--tls-cert der --tls-key key", "der: holds no certificate in PEM"),
        ("--tls-cert cut --tls-key key", "cut: this file or its key key is unusable"),
        ("--tls-cert cert --tls-key other", "other: is not the key of the certificate in cert"),
        ("--tls-cert cert --tls-key locked", "locked: is encrypted"),
        ("--tokens absent", "make one with `clearwell token NAME --role operator --tokens absent`"),
        ("--allow-host scada.example", "needs --tokens"),
        ("--tokens tokens --allow-host *", "takes one name"),
        ("--tokens tokens --allow-host https://scada.example", "takes one name"),
        ("--rate-limit nan", "--rate-limit must be"),
    ],
)
def test_bad_options_are_told_plainly(options, said, files, bound, monkeypatch, capfd):
    monkeypatch.chdir(files)
    assert run(["serve", "site.yaml", *options.split()]) == 2
    assert said in capfd.readouterr().err and not bound
