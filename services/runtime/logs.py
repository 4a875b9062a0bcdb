"""The log, on standard error: one line for each record, as text or as JSON.

If one of our messages begins with "%s: ", its first argument is the site. Other fields, such as
`plan`, are given as `extra`. Child processes log through a pipe to their parent.
"""

import json
import logging
import os
import re
import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from dispatch.errors import InputError

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

log = logging.getLogger("clearwell")

# An `extra` key that limits the rate of a kind of record, if outsiders can cause it at will.
THROTTLE = "seldom"
THROTTLE_S = 60.0
MAX_LOG_CHARACTERS = 4000  # a message may quote a client's input, of any length
_FIELDS = ("site", "plan", "status", "asset", "by", "action", "url", "skipped")
# A text log omits these libraries. The service reports their faults itself, more briefly.
_KAFKA_LOGGERS = ("kafka", "aiokafka", "faust", "mode")
_BREAKS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class LogPipe(NamedTuple):
    """A child's pipe to its parent's log. `mark` separates its records from what it prints."""

    pipe: "Connection"
    mark: str


_log_pipe: LogPipe | None = None


@contextmanager
def logging_to(format: str = "text") -> Iterator[None]:
    """Log our records, the warnings of libraries, and all output of children that call `join`."""
    handler = _handler(_Json() if format == "json" else _Text())
    if format != "json":
        handler.addFilter(lambda record: record.name.partition(".")[0] not in _KAFKA_LOGGERS)
    with ExitStack() as stack:
        stack.callback(log.setLevel, log.level)
        stack.callback(logging.root.removeHandler, handler)
        stack.callback(setattr, threading, "excepthook", threading.excepthook)
        stack.callback(logging.captureWarnings, False)
        _install(handler)
        stack.enter_context(_relaying(handler))
        try:
            yield
        except Exception as error:
            if format != "json":
                raise
            if not isinstance(error, InputError):
                log.critical("a fault in Clearwell itself", exc_info=True)
                raise SystemExit(1) from None
            log.error("%s", error)
            vars(error)["logged"] = True
            raise


def log_pipe() -> LogPipe | None:
    """What a child process needs in order to `join`."""
    return _log_pipe


def join(parent_log: LogPipe | None) -> None:
    """Send a child's log and output to its parent, so that it cannot spoil the output of --json."""
    if parent_log:
        os.dup2(parent_log.pipe.fileno(), 2)
        _install(_handler(_Json(parent_log.mark)))
    os.dup2(2, 1)


def _install(handler: logging.Handler) -> None:
    logging.root.addHandler(handler)
    log.setLevel(logging.INFO)
    logging.captureWarnings(True)
    threading.excepthook = lambda hook: log.error("a thread failed", exc_info=hook.exc_value)


def _handler(formatter: logging.Formatter) -> logging.Handler:
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    handler.addFilter(_Throttle())
    return handler


@contextmanager
def _relaying(handler: logging.Handler) -> Iterator[None]:
    global _log_pipe
    if sys.platform == "win32":  # there, this pipe cannot become a child's standard error
        yield
        return
    from multiprocessing.connection import Connection

    reading, writing = os.pipe()
    _log_pipe = ours = LogPipe(Connection(writing, readable=False), secrets.token_hex(8))
    relay = threading.Thread(target=_relay, args=(reading, ours.mark, handler), daemon=True)
    relay.start()
    try:
        yield
    finally:
        _log_pipe = None
        ours.pipe.close()
        relay.join(1)


def _relay(pipe: int, mark: str, handler: logging.Handler) -> None:
    with open(pipe, errors="backslashreplace", encoding="utf-8") as lines:
        while line := lines.readline(2**20):
            printed, _, logged = line.rstrip().partition(mark)
            if printed:
                log.warning("a child process printed: %s", printed, extra={THROTTLE: "printed"})
            with suppress(ValueError):
                entry = json.loads(logged)
                handler.handle(logging.makeLogRecord({"name": entry["logger"], "entry": entry}))


class _Throttle(logging.Filter):
    """Pass each kind of library record, or of throttled record, once a minute. Count the rest."""

    def __init__(self) -> None:
        self._quiet: dict[object, tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        is_ours = record.name == log.name and not hasattr(record, THROTTLE)
        if is_ours or hasattr(record, "entry"):  # a child has its own throttle
            return True
        kind = record.pathname, record.lineno, getattr(record, THROTTLE, None)
        until, skipped = self._quiet.get(kind, (0.0, 0))
        if until - THROTTLE_S <= record.created < until:
            self._quiet[kind] = until, skipped + 1
            return False
        self._quiet[kind], record.skipped = (record.created + THROTTLE_S, 0), skipped or None
        return True


class _Json(logging.Formatter):
    def __init__(self, mark: str = "") -> None:
        super().__init__()
        self._mark = mark

    def format(self, record: logging.LogRecord) -> str:
        return self._mark + json.dumps(_entry(record), default=str)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = _entry(record)
        local = datetime.fromisoformat(entry["time"]).astimezone()
        source = "" if entry["logger"] == log.name else f"[{entry['logger']}] "
        more = f" (and {entry['skipped']} more like it)" if "skipped" in entry else ""
        lines = [f"{local:%Y-%m-%dT%H:%M:%S%z} {source}{entry['message']}{more}"]
        lines += [f"    {line}" for line in entry.get("exception", "").splitlines()]
        return "\n".join(_BREAKS.sub(lambda found: repr(found[0])[1:-1], each) for each in lines)


def _entry(record: logging.LogRecord) -> dict[str, Any]:
    if entry := getattr(record, "entry", None):  # a child's
        return dict(entry)
    entry = {
        "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
        "level": record.levelname.lower(),
        "logger": record.name,
        "message": record.getMessage()[:MAX_LOG_CHARACTERS],
        "pid": record.process,
    }
    is_ours = record.name == log.name and isinstance(record.args, tuple)
    if is_ours and record.args and str(record.msg).startswith("%s: "):
        entry["site"] = next(iter(record.args))
    entry |= {key: value for key in _FIELDS if (value := getattr(record, key, None)) is not None}
    if record.exc_info:
        entry["exception"] = logging.Formatter().formatException(record.exc_info)
    return entry
