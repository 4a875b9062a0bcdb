"""What the commands that run or reach a service share."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dispatch.errors import InputError

if TYPE_CHECKING:
    from services.kafka.settings import KafkaSettings

PORT = 8080
STATE = Path("clearwell-state")

Kafka = Annotated[
    str | None, Option(metavar="HOST:PORT", help="Work through this Kafka cluster's topics.")
]
Prefix = Annotated[
    str | None, Option(metavar="NAME", help="With --kafka: what the topics' names begin with.")
]


def check_id(site: str, file: Path | None) -> None:
    if "/" in site or site in (".", ".."):
        raise InputError(f"the id {site!r} cannot be part of a route; choose another", file)


def kafka_settings(address: str | None, prefix: str | None) -> "KafkaSettings | None":
    from services.kafka.settings import read_settings

    if address is None and prefix is not None:
        raise InputError("--prefix needs --kafka")
    return None if address is None else read_settings(address, prefix)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C or SIGTERM leaves the block, through all its clean-up."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)
