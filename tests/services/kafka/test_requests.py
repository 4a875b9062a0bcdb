import json
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from services.bus import Topic
from services.dispatcher.memory import Memory
from services.kafka.requests import MOST_LETTERS, Requests
from tests.services.village import START, village

TRIGGER = {"site": "village", "time": START.isoformat(), "kind": "x", "asset": "", "message": ""}


def taken(topic, message):
    requests = Requests({"village": village()}, SimpleNamespace(home=lambda _: 0))
    value = json.dumps(message).encode()
    record = SimpleNamespace(key=b"village", value=value, partition=0, offset=0, timestamp=0)
    requests.take(topic, record)
    return requests.drain()


def test_a_command_that_is_read_again_changes_nothing_even_once_its_id_is_forgotten():
    [(_, change)], _ = taken(Topic.COMMANDS, {"action": "reserve", "asset": "tower", "level_m": 2})
    memory = change(Memory())
    assert memory.reserves
    later = replace(memory, reserves={}, commands=[])
    assert change(later) is later


def test_a_triggers_words_cannot_outgrow_the_memory_or_forge_a_log_line():
    [(_, change)], _ = taken(Topic.TRIGGERS, TRIGGER | {"message": "a\nb" + "c" * 10**6})
    (cause,) = change(Memory()).causes
    assert cause.message.startswith("a bc") and len(cause.message) == MOST_LETTERS


@pytest.mark.parametrize(
    ("topic", "message", "said"),
    [
        (Topic.TRIGGERS, TRIGGER | {"site": "town"}, "its site 'town'"),
        (Topic.COMMANDS, {"action": "restore", "asset": "lfit"}, "no pump or plant 'lfit'"),
    ],
)
def test_a_request_for_something_else_is_rejected(topic, message, said):
    changes, [rejected] = taken(topic, message)
    assert not changes and said in json.loads(rejected.value)["reason"]
