"""The service as real processes, watched through librdkafka, a client that it does not use."""

import json
import os
import re
import secrets
import subprocess
import sys
import time
from contextlib import closing, suppress

import httpx
import psutil
from confluent_kafka import Consumer, Producer, TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from tests.services.village import TEXT

CLEARWELL = [sys.executable, "-m", "services.cli"]
SEND = "/api/v1/telemetry"
NAMES = ["ash", "birch", "cedar", "elm", "fir", "oak"]


def until(condition, seconds=120, every=0.1):
    give_up = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < give_up, f"still false after {seconds} s"
        time.sleep(every)
    return found


class Role:
    """One `clearwell serve`."""

    def __init__(self, arguments, environment, log, launcher=()):
        self.log, self._http = log, None
        with log.open("w") as file:
            command = [*launcher, *CLEARWELL, "serve", "--port", "0", *arguments]
            self.process = subprocess.Popen(command, stdout=file, stderr=file, env=environment)

    @property
    def http(self):
        def url():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r"http://[\d.:]+(?=,)", self.log.read_text())

        self._http = self._http or httpx.Client(base_url=until(url)[0], trust_env=False, timeout=60)
        return self._http

    def is_ready(self):
        assert self.process.poll() is None, self.log.read_text()
        return self.http.get("/readyz").is_success

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = [s for f in families for s in f.samples if s.name == f"clearwell_{name}"]
        return sum(s.value for s in samples if labels.items() <= s.labels.items())

    def family(self):
        own = psutil.Process(self.process.pid)
        return [own, *own.children(recursive=True)]

    def signal_all(self, number):
        for each in self.family():
            with suppress(psutil.NoSuchProcess):
                each.send_signal(number)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Rig:
    def __init__(self, address, folder, session_s=6, partitions=4):
        self.address, self.folder, self.roles = address, folder, []
        self.prefix, self._producer = f"test-{secrets.token_hex(4)}", None
        self.environment = {k: v for k, v in os.environ.items() if "CLEARWELL_KAFKA_" not in k}
        self.configure(PREFIX=self.prefix, PARTITIONS=partitions, SESSION_SECONDS=session_s)
        self.files = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for role in self.roles:
            role.kill()
        if self._producer is not None:
            self._producer.purge()

    def logs(self):
        return "".join(f"--- {role.log.name}\n{role.log.read_text()}" for role in self.roles)

    def configure(self, **settings):
        self.environment |= {f"CLEARWELL_KAFKA_{k}": str(v) for k, v in settings.items()}

    def add_sites(self, names, text=TEXT + "planning: {time_limit: 0.5 s}\n"):
        for name in names:
            self.files.append(self.folder / f"{name}.yaml")
            self.files[-1].write_text(text.replace("id: village", f"id: {name}"))

    def serve(self, *roles, address=None, launcher=()):
        arguments = [*self.files, "--kafka", address or self.address]
        arguments += [word for role in roles for word in ("--role", role)]
        log = self.folder / f"{len(self.roles)}-{'-'.join(roles) or 'all'}.log"
        self.roles.append(Role(arguments, self.environment, log, launcher))
        return self.roles[-1]

    def produce(self, topic, value, key=None, wait=True, **options):
        if self._producer is None:
            settings = {"partitioner": "murmur2_random", "enable.idempotence": True, "linger.ms": 1}
            self._producer = Producer(self.client() | settings)
        self._producer.produce(f"{self.prefix}.{topic}", value, key, **options)
        if wait:
            self.flush()

    def flush(self):
        assert self._producer.flush(120) == 0

    def client(self):
        return {"bootstrap.servers": self.address, "log_level": 0}

    def consumer(self, group="watcher"):
        settings = {"group.id": f"{self.prefix}.{group}", "enable.auto.commit": False}
        settings |= {"enable.partition.eof": True, "fetch.wait.max.ms": 20}
        return closing(Consumer(self.client() | settings))

    def places(self, consumer, topic, offset=0):
        name = f"{self.prefix}.{topic}"
        numbers = consumer.list_topics(name, 60).topics[name].partitions
        return [TopicPartition(name, number, offset) for number in numbers]

    def records(self, topic):
        """All that a topic holds, each partition in order."""
        with self.consumer() as consumer:
            consumer.assign(places := self.places(consumer, topic))
            found, unfinished = [], {place.partition for place in places}
            give_up = time.monotonic() + 120
            while unfinished:
                assert time.monotonic() < give_up
                if (record := consumer.poll(1)) is None:
                    continue
                if not record.error():
                    found.append(record)
                elif record.error().name() == "_PARTITION_EOF":
                    unfinished.discard(record.partition())
            return found

    def messages(self, topic, site=None):
        records = [each for each in self.records(topic) if site in (None, each.key().decode())]
        return [json.loads(each.value()) for each in records]

    def coordinator(self):
        """The broker that coordinates the groups."""
        with self.consumer() as consumer:
            (offsets,) = consumer.list_topics("__consumer_offsets", 60).topics.values()
            return offsets.partitions[0].leader

    def lag(self, group, topic):
        """Messages that a group has not committed."""
        with self.consumer(group) as consumer:
            places = consumer.committed(self.places(consumer, topic), 60)
            return sum(consumer.get_watermark_offsets(p, 60)[1] - max(p.offset, 0) for p in places)


def frame(site, moment, readings):
    return json.dumps({"v": 1, "site": site, "time": moment.isoformat(), "readings": readings})


def check_setpoints(setpoints):
    """Within a site, each `seq` has one meaning, and new ones come as 1, 2, 3 and so on."""
    seen = {}
    for setpoint in setpoints:
        own = seen.setdefault(setpoint["site"], {})
        assert setpoint["seq"] <= len(own) + 1
        assert own.setdefault(setpoint["seq"], setpoint) == setpoint
    return seen
