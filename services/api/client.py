"""How a program connects to the service: its URL, a token, and the certificates to trust."""

import logging
import os
import re
import ssl
from pathlib import Path
from typing import Any

import httpx

from dispatch.errors import InputError
from dispatch.text_files import read_text
from services.api.access import is_loopback

log = logging.getLogger("clearwell")

VARIABLE = "CLEARWELL_TOKEN"
_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]+")


def connection(
    url: str, token_file: Path | None = None, ca_file: Path | None = None
) -> dict[str, Any]:
    """The keyword arguments of an httpx Client or AsyncClient."""
    address, headers = _address(url), {"Content-Type": "application/json"}
    if ca_file and address.scheme != "https":
        raise InputError("--ca-file is for a --url that begins with https://")
    if token := _token(token_file):
        headers["Authorization"] = f"Bearer {token}"
        if address.scheme == "http" and not is_loopback(address.host):
            log.warning("the token goes to %s unencrypted; use https", address.host)
    # A proxy named in the environment is for the internet, and should not see the token.
    arguments = {"base_url": address, "headers": headers, "timeout": 30, "trust_env": False}
    return arguments | {"verify": _trust(ca_file)}


def _address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
    except (httpx.InvalidURL, UnicodeError):
        address = httpx.URL()
    is_web = address.scheme in ("http", "https") and address.raw_host
    if not is_web or not 0 <= (address.port or 0) < 2**16:
        raise InputError("--url must be like http://127.0.0.1:8080 or https://clearwell.example")
    if address.userinfo or address.query:
        raise InputError(f"--url takes no password or query; use --token-file or {VARIABLE}")
    return address


def _token(file: Path | None) -> str:
    token = (read_text(file, 100_000) if file else os.environ.get(VARIABLE, "")).strip()
    if (file or token) and not _TOKEN.fullmatch(token):
        cause = "must hold one token, as `clearwell token` printed it, and nothing else"
        raise InputError(cause, file or VARIABLE)
    return token


def _trust(ca_file: Path | None) -> ssl.SSLContext:
    """With no file, trust the system's certificate authorities, which may include a utility's."""
    if ca_file is None:
        return ssl.create_default_context()
    try:
        pem = read_text(ca_file).encode("ascii", "ignore").decode()
        return ssl.create_default_context(cadata=pem.strip() or "none")
    except ssl.SSLError:
        raise InputError("holds no certificate in PEM form", ca_file) from None
