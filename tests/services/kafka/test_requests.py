import json
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from services.dispatcher.controller_state import ControllerState
from services.kafka.requests import MAX_EVENT_TEXT, RequestInbox
from services.runtime.messages import Topic
from services.runtime.work_queue import LatencyTracker
from tests.services.village import START, village

TRIGGER = {"site": "village", "time": START.isoformat(), "kind": "x", "asset": "", "message": ""}


def taken(topic, message, counted=lambda _: None):
    cluster = SimpleNamespace(partition_of=lambda _: 0)
    sites = {"village": village()}
    role = SimpleNamespace(sites=sites, latency=LatencyTracker(), on_rejection=counted)
    requests = RequestInbox(role, cluster, lambda _: START.timestamp())
    value = json.dumps(message).encode()
    record = SimpleNamespace(key=b"village", value=value, partition=0, offset=0, timestamp=0)
    requests.take(topic, record)
    return requests.drain()


def test_a_command_that_is_read_again_changes_nothing_even_once_its_id_is_forgotten():
    [(_, change)], _ = taken(Topic.COMMANDS, {"action": "reserve", "asset": "tower", "level_m": 2})
    memory = change(ControllerState())
    assert memory.reserves
    later = replace(memory, reserves={}, commands=[])
    assert change(later) is later


def test_a_triggers_words_cannot_outgrow_the_memory_or_forge_a_log_line():
    [(_, change)], _ = taken(Topic.TRIGGERS, TRIGGER | {"message": "a\nb" + "c" * 10**6})
    (cause,) = change(ControllerState()).events
    assert cause.message.startswith("a bc") and len(cause.message) == MAX_EVENT_TEXT


@pytest.mark.parametrize(
    ("topic", "message", "said", "flaw"),
    [
        (Topic.TRIGGERS, TRIGGER | {"site": "town"}, "its site 'town'", "malformed"),
        (
            Topic.COMMANDS,
            {"action": "restore", "asset": "lfit"},
            "no asset 'lfit'",
            "value",
        ),
    ],
)
def test_a_request_for_something_else_is_rejected(topic, message, said, flaw):
    changes, [rejected] = taken(topic, message, (counted := []).append)
    assert counted == [flaw]
    assert not changes and said in json.loads(rejected.value)["reason"]
