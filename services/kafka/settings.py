"""How to reach Kafka. Secrets come from the environment or from files, never from options."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dispatch.errors import InputError

ENV = "CLEARWELL_KAFKA_"
PREFIX = "clearwell"
PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")

_OF_SASL = ("SASL_MECHANISM", "USERNAME", "PASSWORD", "PASSWORD_FILE")
_OF_TLS = ("CA_FILE", "CERT_FILE", "KEY_FILE", "KEY_PASSWORD", "KEY_PASSWORD_FILE")
_OTHERS = ("SECURITY_PROTOCOL", "PREFIX", "PARTITIONS", "REPLICAS", "SESSION_SECONDS")
_ADDRESS = re.compile(r"([\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class KafkaSettings:
    servers: tuple[str, ...]
    prefix: str = PREFIX
    partitions: int = 12
    replicas: int | None = None  # by default three, or as many as there are brokers
    session_s: int = 10
    protocol: str = "PLAINTEXT"
    mechanism: str = "PLAIN"
    username: str = ""
    password: str = field(default="", repr=False)
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password: str = field(default="", repr=False)

    def name(self, topic_or_group: str) -> str:
        return f"{self.prefix}.{topic_or_group}"

    def tls(self) -> ssl.SSLContext | None:
        """The broker's certificate and name are always checked."""
        if not self.protocol.endswith("SSL"):
            return None
        file = self.ca_file
        try:
            context = ssl.create_default_context(cafile=file)
            if file := self.cert_file:
                context.load_cert_chain(file, self.key_file, lambda: self.key_password)
        except OSError as error:
            cause = f"cannot be used for TLS; check it, its key and the key's password ({error})"
            raise InputError(cause, file) from None
        return context

    def for_kafka_python(self) -> dict[str, Any]:
        sasl = {
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
        }
        return {
            "bootstrap_servers": list(self.servers),
            "security_protocol": self.protocol,
            "ssl_context": self.tls(),
            **(sasl if self.username else {}),
        }


def read_settings(
    address: str, prefix: str | None = None, environment: Mapping[str, str] = os.environ
) -> KafkaSettings:
    given = {k.removeprefix(ENV): v for k, v in environment.items() if k.startswith(ENV) and v}
    protocol = _choice(given, "SECURITY_PROTOCOL", PROTOCOLS)
    _refuse_unused(given, protocol)
    settings = KafkaSettings(
        servers=_servers(address),
        prefix=given.get("PREFIX", PREFIX) if prefix is None else prefix,
        partitions=_count(given, "PARTITIONS") or KafkaSettings.partitions,
        replicas=_count(given, "REPLICAS"),
        session_s=_count(given, "SESSION_SECONDS") or KafkaSettings.session_s,
        protocol=protocol,
        mechanism=_choice(given, "SASL_MECHANISM", MECHANISMS),
        username=given.get("USERNAME", ""),
        password=_secret(given, "PASSWORD"),
        ca_file=given.get("CA_FILE"),
        cert_file=given.get("CERT_FILE"),
        key_file=given.get("KEY_FILE"),
        key_password=_secret(given, "KEY_PASSWORD"),
    )
    if not re.fullmatch(r"[\w.-]{1,200}", settings.prefix, re.ASCII):
        raise InputError("the topics' prefix may hold only letters, digits, '.', '_' and '-'")
    if protocol.startswith("SASL") and not (settings.username and settings.password):
        raise InputError(f"{protocol} needs {ENV}USERNAME, and {ENV}PASSWORD or its _FILE")
    if settings.key_file and not settings.cert_file:
        raise InputError(f"{ENV}KEY_FILE needs {ENV}CERT_FILE")
    settings.tls()
    return settings


def _servers(address: str) -> tuple[str, ...]:
    servers = tuple(each.strip() for each in address.split(","))
    for server in servers:
        found = _ADDRESS.fullmatch(server)
        if not found or not 0 < int(found[2]) < 2**16:  # not echoed: it may hold a password
            raise InputError("--kafka takes HOST:PORT, or several with commas between them")
    return servers


def _refuse_unused(given: Mapping[str, str], protocol: str) -> None:
    """Refuse a setting that has no effect: ignoring it could leave a connection unprotected."""
    sasl = _OF_SASL if protocol.startswith("SASL") else ()
    tls = _OF_TLS if protocol.endswith("SSL") else ()
    for name in sorted(given.keys() - {*_OTHERS, *sasl, *tls}):
        if name in _OF_SASL + _OF_TLS:
            raise InputError(f"{ENV}{name} has no effect, as {ENV}SECURITY_PROTOCOL is {protocol}")
        # Kubernetes sets these for a service named clearwell-kafka.
        if not name.startswith(("PORT", "SERVICE_")):
            raise InputError(f"{ENV}{name} is no setting; docs/kafka.md lists them")


def _choice(given: Mapping[str, str], name: str, choices: tuple[str, ...]) -> str:
    if (chosen := given.get(name, choices[0]).upper()) not in choices:
        raise InputError(f"{ENV}{name} must be one of {', '.join(choices)}")
    return chosen


def _count(given: Mapping[str, str], name: str) -> int | None:
    if name in given and not re.fullmatch(r"[1-9][0-9]{0,3}", given[name]):
        raise InputError(f"{ENV}{name} must be a whole number from 1 to 9999")
    return int(given[name]) if name in given else None


def _secret(given: Mapping[str, str], name: str) -> str:
    if not (file := given.get(f"{name}_FILE")):
        return given.get(name, "")
    if name in given:
        raise InputError(f"give {ENV}{name} or {ENV}{name}_FILE, not both")
    try:
        return Path(file).read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        why = getattr(error, "strerror", "it is not UTF-8")
        raise InputError(f"the file that {ENV}{name}_FILE names cannot be read: {why}") from None
