"""The longest gap in the heartbeat while one Kafka broker of three is frozen for 40 s.

The heartbeat is read from the API, as a gateway reads it. Each broker is frozen in turn, so the
trials include the controller and the groups' coordinator.
"""

import signal
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.services.kafka.broker import three_brokers
from tests.services.kafka.rig import NAMES, Rig, until
from tests.services.kafka.stream import Stream

BEFORE_S, FROZEN_S, AFTER_S = 5, 40, 20
TARGET_S = 25.0


def longest_gap(stream, broker):
    began, heard, longest = time.monotonic(), {}, 0.0
    steps = [(BEFORE_S, signal.SIGSTOP), (BEFORE_S + FROZEN_S, signal.SIGCONT)]
    while (now := time.monotonic()) < began + BEFORE_S + FROZEN_S + AFTER_S:
        if steps and now >= began + steps[0][0]:
            broker.process.send_signal(steps.pop(0)[1])
        for site in NAMES:
            beat = stream.get(site, "/heartbeat")["beat"]
            last, since = heard.setdefault(site, (beat, now))
            longest = max(longest, now - since)
            if beat != last:
                heard[site] = beat, now
        time.sleep(0.25)
    return longest


def main() -> int:
    gaps = []
    with (
        three_brokers() as trio,
        TemporaryDirectory() as folder,
        Rig(trio.address, Path(folder), session_s=10) as rig,
    ):
        rig.add_sites(NAMES)
        api, *_ = roles = [rig.serve(name) for name in ("api", "twin", "dispatch")]
        until(lambda: all(role.is_ready() for role in roles), 300)
        (stream := Stream(rig, api)).start()
        stream.audit()
        for number, broker in enumerate(trio.nodes):
            job = ", the coordinator" if number == rig.coordinator() else ""
            gaps.append(longest_gap(stream, broker))
            print(f"broker {number}{job}: {gaps[-1]:.1f} s (target {TARGET_S:g} s)", flush=True)
        stream.audit()
        stream.stopping.set()
        stream.join()
        print(f"No frame was lost, and no seq was reused.\n{rig.logs()}")
    return int(max(gaps) > TARGET_S)


if __name__ == "__main__":
    sys.exit(main())
