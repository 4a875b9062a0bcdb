"""Many small sites, re-planned every 5 minutes by two dispatch workers; then one is killed.

The sites' clocks are accelerated: a round of 5 minutes begins as soon as the last has its plans.
Every site is due at once, as in real time, so the load is sustained if a round takes under 300 s.
Run: python -m benchmarks.kafka_fleet [--sites 200] [--rounds 12]
"""

import argparse
import sys
import time

from benchmarks.kafka_rig import hear, plant, rig_on_kafka, send, used
from tests.services.kafka.rig import until
from tests.services.village import TEXT

ROUND_S, RECOVERY_S = 300, 30
MOST_GROWTH = 1.1


def play(rig, consumer, plants, frames):
    """The seconds until each site has setpoints of a plan that begins at its newest frame."""
    waiting, began = {name: works.state.time for name, works in plants.items()}, time.monotonic()
    send(rig, frames)
    while waiting:
        assert time.monotonic() < began + 3 * ROUND_S, f"no plan for {sorted(waiting)}"
        for setpoint in hear(consumer, 0.2):
            plants[setpoint.site].receive([setpoint])
            began_at = plants[setpoint.site].state.time
            if setpoint.plan[:15] >= f"{began_at:%Y%m%dT%H%M%S}":
                waiting.pop(setpoint.site, None)
    took = time.monotonic() - began
    for setpoint in hear(consumer, 0.2):
        plants[setpoint.site].receive([setpoint])
    return took


def advance(plants):
    return [frame for works in plants.values() for frame in works.advance(ROUND_S)[1]]


def rounds(rig, consumer, plants, count):
    """Prints each round. Returns whether they kept up, with flat memory and no lag left."""
    workers, frames, rows = rig.roles[2:], [works.first_frame for works in plants.values()], []
    for number in range(count):
        before = sum(used(role)[0] for role in workers)
        took = play(rig, consumer, plants, advance(plants) if number else frames)
        cpu_s = sum(used(role)[0] for role in workers) - before
        sizes = [used(role)[1] for role in rig.roles]
        lag = sum(role.metric("lag_messages") for role in rig.roles)
        rows.append((took, sum(sizes), lag))
        said = ", ".join(f"{size:.0f}" for size in sizes)
        print(f"round {number}: {took:.1f} s, dispatch CPU {cpu_s:.1f} s, lag {lag:.0f}, MB {said}")
    seconds, megabytes, lags = zip(*rows, strict=True)
    growth = megabytes[-1] / megabytes[len(rows) // 2]
    print(f"slowest round {max(seconds):.1f} s (target {ROUND_S}); second half's MB x {growth:.3f}")
    return max(seconds) < ROUND_S and growth < MOST_GROWTH and max(lags) < len(plants)


def recovery(rig, consumer, plants, name, victim):
    """A few sites from every partition need a plan just after a worker's `kill -9`."""
    some = dict(list(plants.items())[:20])
    frames = advance(some)
    victim.kill()
    took = play(rig, consumer, some, frames)
    print(f"after killing a {name} worker, plans again in {took:.1f} s (target {RECOVERY_S})")
    return took < RECOVERY_S


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=12)
    options = parser.parse_args()
    with rig_on_kafka() as rig, rig.consumer() as consumer:
        names = [f"site-{n}" for n in range(options.sites)]
        rig.add_sites(names, TEXT + "planning: {replan_every: 5 min}\n")
        _, twin, *workers = [rig.serve(name) for name in ("api", "twin", "dispatch", "dispatch")]
        plants = {file.stem: plant(file, seed=n) for n, file in enumerate(rig.files)}
        until(lambda: all(role.metric("partitions") == 2 for role in workers) and twin.is_ready())
        consumer.assign(rig.places(consumer, "setpoints"))
        print("memory is that of api, twin, dispatch, dispatch")
        met = [rounds(rig, consumer, plants, options.rounds)]
        plans = rig.messages("plans")
        solved = [plan["seconds"] for plan in plans if plan["seconds"]]
        print(f"{len(plans)} plans, {len(solved)} of them solved, in {sum(solved):.0f} s")
        for topic in ("state", "memory", "plans"):
            print(f"a message of {topic} is {len(rig.records(topic)[-1].value()):,} B")
        met.append(recovery(rig, consumer, plants, "dispatch", workers[0]))
        spare = rig.serve("twin")
        until(lambda: spare.metric("partitions") == 2)
        met.append(recovery(rig, consumer, plants, "twin", twin))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
