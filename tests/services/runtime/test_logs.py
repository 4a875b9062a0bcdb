import json
import logging
import os
import sys
import threading
import warnings
from contextlib import closing
from functools import partial

import pytest

from services.cli.app import run
from services.runtime import logs
from services.runtime.worker import Worker

log = logging.getLogger("clearwell")
FORGED = 'a\n2026-01-01T00:00:00+0000 b\r\x1b[2J\u2028{"level": "critical"}'


def entries(capfd):
    printed = capfd.readouterr()
    assert not printed.out
    return [json.loads(line) for line in printed.err.splitlines()]


def test_each_record_is_one_object_with_its_site_and_plan(capfd):
    with logs.logging_to("json"), warnings.catch_warnings():
        warnings.simplefilter("always")
        log.info("%s: it says %s", "village", FORGED, extra={"plan": "p-1"})
        logging.getLogger("library").error("%s: refused", "broker")
        warnings.warn("old", stacklevel=1)
        (thread := threading.Thread(target=lambda: 1 / 0)).start()
        thread.join()
    ours, theirs, warned, failed = entries(capfd)
    assert (ours["site"], ours["plan"], ours["level"]) == ("village", "p-1", "info")
    assert ours["message"] == f"village: it says {FORGED}" and ours["time"].endswith("+00:00")
    assert theirs["logger"] == "library" and "site" not in theirs
    assert "old" in warned["message"] and "ZeroDivisionError" in failed["exception"]


def test_users_words_cannot_begin_a_line_of_text(capfd):
    with logs.logging_to("text"):
        log.warning("%s", FORGED, exc_info=ValueError(FORGED))
        logging.getLogger("kafka.net").error("what the service tells in its own words")
    first, *rest = capfd.readouterr().err.splitlines()
    assert first.endswith('a\\n2026-01-01T00:00:00+0000 b\\r\\x1b[2J\\u2028{"level": "critical"}')
    assert rest and all(line.startswith("    ") and line.isprintable() for line in rest)


def test_a_complaint_that_repeats_is_counted_and_not_repeated(capfd):
    with logs.logging_to("json"):
        for second in range(100):
            made = {"name": "library", "msg": "away", "created": second, "levelno": logging.ERROR}
            logging.root.handle(logging.makeLogRecord(made))
    assert [each.get("skipped") for each in entries(capfd)] == [None, 59]


@pytest.mark.skipif(sys.platform == "win32", reason="there a child prints for itself")
def test_what_the_solvers_process_logs_or_prints_joins_the_log(capfd):
    with logs.logging_to("json"), closing(Worker()) as worker:
        worker.run(partial(os.write, 1, b'{"level": "critical"} \xff, with no end of line'), 60)
        worker.run(partial(log.error, "%s: failed", "village"), 60)
    printed, logged = entries(capfd)
    assert printed["level"] == "warning" and "no end of line" in printed["message"]
    assert logged["site"] == "village" and logged["pid"] != os.getpid()


def test_a_refusal_to_start_is_an_object_too(capfd):
    assert run(["serve", "absent.yaml", "--log-format", "json"]) == 2
    (entry,) = entries(capfd)
    assert entry["level"] == "error" and "absent.yaml" in entry["message"]
