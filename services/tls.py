"""The service's certificate and key, with errors that name the file and the cause."""

import re
import ssl
from pathlib import Path
from typing import NoReturn

from dispatch.errors import InputError
from dispatch.inputs.files import read_bytes

_CAUSES = {
    "KEY_VALUES_MISMATCH": "is not the key of the certificate in {certificate}",
    "NO_CERTIFICATE_ASSIGNED": "is not the key of the certificate in {certificate}",
    "EE_KEY_TOO_SMALL": "is too short a key; use RSA of 2048 bits or more, or an EC key",
}


def server_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    """With no `key`, the certificate's file holds it."""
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
