"""Messages from the broker, as readings. None of them can stop the stream."""

from aiomqtt import Message

from dispatch.site.schema import Site
from services.gateways.connector import Inlet
from services.gateways.mqtt.payloads import read_payload
from services.gateways.readings import Sample, number
from telemetry.frames import FrameError, Reading, read_frame, split

LONGEST_TAG = 200


class Inbox:
    def __init__(self, site: Site, frames: list[str], inlet: Inlet) -> None:
        self._site, self._frames, self._inlet = site, frames, inlet
        self._tags: dict[str, list[str]] = {}
        for name, tag in site.tags.items():
            if tag.topic:
                self._tags.setdefault(tag.topic, []).append(name)
        self.topics = list(dict.fromkeys([*self._tags, *frames]))

    def take(self, message: Message) -> None:
        if not message.payload:  # this is how a retained message is deleted
            return
        if tags := self._tags.get(message.topic.value):
            for tag in tags:
                self._reading(tag, message)
        else:
            for raw in split(message.payload):
                self._frame(raw, message)

    def _reading(self, tag: str, message: Message) -> None:
        health, about = self._inlet.health, f"on {message.topic} for the tag {tag!r}"
        try:
            value, quality, time = read_payload(message.payload, self._site.tags[tag].field)
        except ValueError as error:
            health.lose("unreadable", 1, f"a message {about} cannot be read: {error}", tag)
            return
        if time is not None:
            self._add(Sample(time, tag, value, quality), message)
        elif message.retain:
            said = f"the retained message {about} has no time, so it is passed over"
            health.lose("retained", 1, said, tag)
        else:
            self._inlet.add(Sample(self._inlet.clock.stamp(), tag, value, quality))

    def _frame(self, raw: bytes, message: Message) -> None:
        try:
            frame = read_frame(raw, [self._site.id])
        except FrameError as error:
            said = f"a message on {message.topic.value[:200]} cannot be read: {error}"
            self._inlet.health.lose("unreadable", 1, said)
            return
        for tag, each in frame.readings.items():
            reading = each if isinstance(each, Reading) else Reading(each)
            # A name that long is no tag of the site's, and a batch of them would be too large.
            name = tag if tag in self._site.tags else tag[:LONGEST_TAG]
            value, time = number(reading.value), frame.time.timestamp()
            sample = Sample(time, name, value or 0.0, "bad" if value is None else reading.quality)
            self._add(sample, message)

    def _add(self, sample: Sample, message: Message) -> None:
        self._inlet.clock.saw(sample.time)
        (self._inlet.add_stored if message.retain else self._inlet.add)(sample)
