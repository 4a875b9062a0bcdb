"""From a pump-trip frame on the telemetry topic to a new setpoint on its topic, on the demo site.

Each trip is on a fresh copy of the site, at another time of day.
Run: python -m benchmarks.kafka_trip [--trips 20]
"""

import argparse
import sys
import time
from datetime import timedelta

import numpy as np

from benchmarks.kafka_rig import HILLSIDE, hear, plant, rig_on_kafka, send
from services.simulator.link import HttpLink, run_against_service
from telemetry.frames import Frame
from tests.services.kafka.rig import until

TARGET_S = 2.0


def trip(rig, api, consumer, works, number):
    """The seconds in all, and those of the solve."""
    link = HttpLink(api.http, works.site.id)
    for _ in run_against_service(works, link, 60, 120, 1e6):
        pass
    until(lambda: not link.brief().planning)
    seq, pumps = link.setpoints()[-1].seq, list(works.site.pumps)
    pumps = [name for name in pumps if works.state.running(name)] or pumps
    pump, moment = pumps[number % len(pumps)], works.state.time + timedelta(seconds=15)
    readings = {f"{pump}.fault": 1, f"{pump}.status": 0}
    hear(consumer, 0.1)

    began = time.monotonic()
    send(rig, [Frame(site=works.site.id, time=moment, readings=readings)])
    until(lambda: any(s.site == works.site.id and s.seq > seq for s in hear(consumer, 1)), every=0)
    took = time.monotonic() - began

    until(lambda: link.setpoints()[-1].seq > seq)
    plan = api.http.get(f"/api/v1/sites/{works.site.id}/plan").json()
    assert "pump_trip" in [cause["kind"] for cause in plan["causes"]], plan["cause"]
    print(
        f"{pump} at {moment:%H:%M}: {took:.2f} s, {plan['seconds']:.2f} s solving; {plan['status']}"
    )
    return took, plan["seconds"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trips", type=int, default=20)
    trips = parser.parse_args().trips
    with rig_on_kafka() as rig, rig.consumer() as consumer:
        rig.add_sites([f"site-{n}" for n in range(trips)], HILLSIDE)
        roles = [rig.serve(name) for name in ("api", "twin", "dispatch")]
        until(lambda: all(role.is_ready() for role in roles))
        consumer.assign(rig.places(consumer, "setpoints"))
        plants = (plant(file, n * 24 // trips * 3600, n) for n, file in enumerate(rig.files))
        times = np.array([trip(rig, roles[0], consumer, each, n) for n, each in enumerate(plants)])
    median, p95 = np.percentile(times[:, 0], [50, 95])
    print(f"median {median:.2f} s, p95 {p95:.2f} s (target {TARGET_S:g} s)")
    print(f"apart from the solve: median {np.median(times[:, 0] - times[:, 1]):.2f} s")
    return int(p95 > TARGET_S)


if __name__ == "__main__":
    sys.exit(main())
