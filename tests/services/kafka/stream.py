"""A steady stream with duplicates, late frames and garbage in it, and an audit of what it left."""

import json
import random
import threading
from contextlib import suppress

import httpx
import msgspec

from dispatch.site.load import load_site
from services.runtime.ingest import IngestBatch
from tests.services.kafka.rig import NAMES, SEND, check_setpoints, frame, until
from tests.services.village import at


class Stream(threading.Thread):
    """Every frame counts towards the well's volume, so the loss of any one shows in the twin."""

    def __init__(self, rig, api):
        super().__init__(daemon=True)
        self.rig, self.api, self.frames, self.garbage = rig, api, [], []
        self.turn, self.stopping, self._chance = (
            threading.Lock(),
            threading.Event(),
            random.Random(1),
        )

    def run(self):
        for step in range(20_000):
            if self.stopping.wait(0.25):
                return
            frames = [self._frame(site, 20 * step) for site in NAMES]
            frames += [frames[step % len(NAMES)], self._frame(NAMES[0], 20 * step - 50)]
            with self.turn, suppress(httpx.TransportError, AssertionError):
                if self.api.http.post(SEND, content=f"[{','.join(frames)}]").is_success:
                    self.frames += frames
                    self.garbage.append(f"garbage {step}")
                    self.rig.produce("telemetry", self.garbage[-1], wait=False, partition=step % 4)

    def _frame(self, site, seconds):
        readings = {"tower.level": self._chance.gauss(4, 0.01), "well.flow": self._chance.random()}
        return frame(site, at(seconds), readings)

    def go_on(self, rounds=6):
        enough = len(self.garbage) + rounds
        until(lambda: len(self.garbage) >= enough)

    def audit(self):
        self.go_on()
        self.replan()
        with self.turn:
            self.rig.flush()
            until(lambda: self.rig.lag("twin", "telemetry") == 0, every=0.5)
            records = self.rig.records("telemetry")
            assert set(self.frames) <= {each.value().decode() for each in records}
            assert set(self.garbage) <= {each["message"] for each in self.rig.messages("rejected")}
            states = sorted(self.rig.messages("state"), key=lambda each: each["offset"])
            assert {each["site"]: each["twin"] for each in states} == self._folded(records)
        running = [each for site in NAMES for each in self.get(site, "/setpoints")]

        def all_sent():
            heard = check_setpoints(self.rig.messages("setpoints"))
            return all(heard.get(each["site"], {}).get(each["seq"]) == each for each in running)

        until(all_sent)

    def get(self, site, part=""):
        return self.api.http.get(f"/api/v1/sites/{site}{part}").json()

    def ask(self, site):
        path = f"/api/v1/sites/{site}/commands"
        until(lambda: self.api.http.post(path, json={"action": "replan"}).is_success)

    def replan(self):
        """Every site has an owner that answers."""
        until(self.api.is_ready)
        before = {site: self.get(site)["plan"] or {"id": None} for site in NAMES}
        for site in NAMES:
            self.ask(site)
        for site, old in before.items():
            until(lambda: (self.get(site)["plan"] or old)["id"] != old["id"], every=0.3)  # noqa: B023

    def _folded(self, records):
        """Each record exactly once and in order, as the embedded host would take it."""
        intake = IngestBatch({file.stem: load_site(file) for file in self.rig.files}, {}.get)
        for record in records:
            arrived = record.timestamp()[1] / 1000
            if read := intake.read(record.value(), arrived):
                intake.apply(read, record.value(), arrived)
        return {n: json.loads(msgspec.json.encode(s.twin)) for n, s in intake.snapshots.items()}
