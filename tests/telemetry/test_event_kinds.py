import msgspec

from dispatch.plan import Event
from telemetry.events import Effect, EventKind, effect_of


def test_a_kind_is_stored_as_its_string_and_keeps_its_effect():
    event = Event(EventKind.NEW_PRICES, "", "new prices arrived")
    stored = msgspec.json.encode(event)
    again = msgspec.json.decode(stored, type=Event)
    assert b'"kind":"prices"' in stored
    assert {again} == {event}
    assert effect_of(again) == Effect.URGENT | Effect.FULL_SOLVE


def test_a_kind_from_a_later_release_is_read_and_has_no_special_effect():
    event = msgspec.json.decode(b'{"kind": "eclipse", "asset": "", "message": ""}', type=Event)
    assert effect_of(event) == Effect.NONE
    assert effect_of(event, Event(EventKind.TIMER, "", "timer")) == Effect.ROUTINE
