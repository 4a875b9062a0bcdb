"""The gateway's certificate and key, and the one certificate that it trusts."""

import os
import socket
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from dispatch.errors import InputError

_HOW = "`clearwell gateway certificate SITE` makes one"


class Credentials(NamedTuple):
    certificate: x509.Certificate
    key: RSAPrivateKey
    server: x509.Certificate
    application: str  # the URI by which a server knows the gateway


def read_credentials(certificate: Path, key: Path, server: Path) -> Credentials:
    own, private = _certificate(certificate, _HOW), _key(key)
    if own.public_key() != private.public_key():
        raise InputError(f"is not the key of {certificate}", key)
    names = [e.value for e in own.extensions if isinstance(e.value, x509.SubjectAlternativeName)]
    uris = [uri for n in names for uri in n.get_values_for_type(x509.UniformResourceIdentifier)]
    if not uris:
        raise InputError(f"names no application URI, which OPC UA needs; {_HOW}", certificate)
    return Credentials(own, private, _certificate(server, "export it from the server"), uris[0])


def out_of_date(certificate: x509.Certificate) -> str:
    """Why it is not valid now, or nothing."""
    begins, ends = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    is_valid = begins <= datetime.now(UTC) <= ends
    return "" if is_valid else f"is valid only from {begins:%Y-%m-%d} to {ends:%Y-%m-%d}"


def make_certificate(certificate: Path, key: Path, site: str, days: int) -> x509.Certificate:
    """A self-signed one. A key that is there is used again, and nothing is overwritten."""
    if certificate.exists():
        raise InputError("is there already; move it away to make another", certificate)
    if not key.exists():
        key.parent.mkdir(parents=True, exist_ok=True)
        with open(key, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(cert_gen.dump_private_key_as_pem(cert_gen.generate_private_key()))
    host = quote(socket.gethostname())
    uri = x509.UniformResourceIdentifier(f"urn:{host}:clearwell:{quote(site, safe='')}")
    names, usages = [uri, x509.DNSName(host)], [ExtendedKeyUsageOID.CLIENT_AUTH]
    made: x509.Certificate = cert_gen.generate_self_signed_app_certificate(
        _key(key), "Clearwell gateway", {}, names, usages, days
    )
    form = Encoding.PEM if certificate.suffix.lower() == ".pem" else Encoding.DER
    certificate.parent.mkdir(parents=True, exist_ok=True)
    certificate.write_bytes(made.public_bytes(form))
    return made


def thumbprint(certificate: x509.Certificate) -> str:
    """As servers show it in their lists of certificates."""
    return certificate.fingerprint(SHA1()).hex().upper()


def _certificate(file: Path, advice: str) -> x509.Certificate:
    if not file.is_file():
        raise InputError(f"there is no such certificate; {advice}", file)
    held = file.read_bytes()
    is_pem = b"-----BEGIN" in held
    load = x509.load_pem_x509_certificate if is_pem else x509.load_der_x509_certificate
    try:
        certificate = load(held)
    except ValueError:
        raise InputError("is not a certificate in DER or PEM form", file) from None
    if why := out_of_date(certificate):
        raise InputError(why, file)
    return certificate


def _key(file: Path) -> RSAPrivateKey:
    if not file.is_file():
        raise InputError(f"there is no such key; {_HOW}", file)
    held = file.read_bytes()
    is_pem = b"-----BEGIN" in held
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    with suppress(ValueError, TypeError):
        if isinstance(key := load(held, None), RSAPrivateKey):
            return key
    raise InputError("is not an RSA private key with no pass phrase", file)
