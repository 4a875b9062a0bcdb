"""Brokers on loopback: Apache Kafka, fetched with Maven, and librdkafka's mock cluster.

To have one for yourself until Ctrl-C: python -m tests.services.kafka.broker [PORT]
"""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

POM = Path(__file__).with_name("pom.xml")
JARS = Path(__file__).parents[3] / "build" / "kafka"
JAVA = ["java", "-Xmx384m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:CICompilerCount=1"]
JAVA += ["-cp", f"{JARS}/*", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]

_MOCK = """
import sys
from confluent_kafka import Producer
holder = Producer({"test.mock.num.brokers": 1, "log_level": 0})
(broker,) = holder.list_topics(timeout=60).brokers.values()
print(f"{broker.host}:{broker.port}", flush=True)
sys.stdin.read()
"""


@contextmanager
def mock_cluster():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _MOCK], **pipes) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.kill()


def fetch():
    stamp = JARS / "pom.xml"
    if stamp.exists() and stamp.read_text() == POM.read_text():
        return
    for jar in JARS.glob("*.jar"):
        jar.unlink()
    goal = ["dependency:copy-dependencies", f"-DoutputDirectory={JARS}"]
    subprocess.run(["mvn", "--batch-mode", "--quiet", "--file", POM, *goal], check=True)
    stamp.write_text(POM.read_text())


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


class Kafka:
    """One node in KRaft mode. `listeners` are further protocols to listen with."""

    def __init__(self, folder, port=None, listeners=(), properties=None, scram=None):
        names = ["CONTROLLER", "PLAINTEXT", *listeners]
        ports = dict(zip(names, free_ports(len(names)), strict=True))
        ports["PLAINTEXT"] = port or ports["PLAINTEXT"]
        self.addresses = {name: f"127.0.0.1:{number}" for name, number in ports.items()}
        self.address, self._port = self.addresses["PLAINTEXT"], ports["PLAINTEXT"]
        self._file, self._log = Path(folder, "server.properties"), Path(folder, "broker.log")
        written = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self.addresses['CONTROLLER']}",
            "controller.listener.names": "CONTROLLER",
            "listeners": ",".join(f"{name}://{at}" for name, at in self.addresses.items()),
            "listener.security.protocol.map": ",".join(
                f"{name}:{name.replace('CONTROLLER', 'PLAINTEXT')}" for name in names
            ),
            "log.dirs": Path(folder, "data"),
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "log.cleaner.backoff.ms": 1000,
            "log.cleaner.dedupe.buffer.size": 2**23,
        } | (properties or {})
        self._file.write_text("".join(f"{key}={value}\n" for key, value in written.items()))
        fetch()
        storage = ["kafka.tools.StorageTool", "format", "-t", "clearwell-test-broker0"]
        storage += ["-c", self._file, *(["--add-scram", scram] if scram else [])]
        subprocess.run([*JAVA, *storage], check=True, stdout=subprocess.DEVNULL)

    def start(self):
        self.launch()
        self.wait()

    def launch(self):
        with self._log.open("a") as log:
            command = [*JAVA, "kafka.Kafka", self._file]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    def wait(self):
        give_up = time.monotonic() + 180
        while self.process.poll() is None and time.monotonic() < give_up:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self._port), 1):
                return
            time.sleep(0.2)
        self.kill()
        raise RuntimeError(f"Kafka did not start:\n{self._log.read_text()[-3000:]}")

    def kill(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def apache_kafka(**options):
    with TemporaryDirectory(prefix="kafka-") as folder:
        kafka = Kafka(folder, **options)
        try:
            kafka.start()
            yield kafka
        finally:
            kafka.kill()


class Trio:
    """Three nodes, each a broker and a controller. They also listen on `far_host`, if given."""

    def __init__(self, folder, far_host=None):
        ports = free_ports(9)
        own, voting, far = ports[:3], ports[3:6], ports[6:]
        self.address = ",".join(f"127.0.0.1:{port}" for port in own)
        self.far_address = ",".join(f"{far_host}:{port}" for port in far)
        shared = {
            "controller.quorum.voters": ",".join(
                f"{n}@127.0.0.1:{port}" for n, port in enumerate(voting)
            ),
            "listener.security.protocol.map": ",".join(
                f"{name}:PLAINTEXT" for name in ("CONTROLLER", "PLAINTEXT", "FAR")
            ),
            "offsets.topic.replication.factor": 3,
        }
        self.nodes = []
        for n in range(3):
            listeners = f"CONTROLLER://127.0.0.1:{voting[n]},PLAINTEXT://127.0.0.1:{own[n]}"
            listeners += f",FAR://{far_host}:{far[n]}" if far_host else ""
            Path(folder, str(n)).mkdir()
            properties = shared | {"node.id": n, "listeners": listeners}
            self.nodes.append(Kafka(Path(folder, str(n)), own[n], properties=properties))

    def start(self):
        for node in self.nodes:  # none listens until two of them have elected a controller
            node.launch()
        for node in self.nodes:
            node.wait()

    def kill(self):
        for node in self.nodes:
            node.kill()


@contextmanager
def three_brokers(far_host=None):
    with TemporaryDirectory(prefix="kafka-") as folder:
        trio = Trio(folder, far_host)
        try:
            trio.start()
            yield trio
        finally:
            trio.kill()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt), apache_kafka(port=int([*sys.argv, 9092][1])) as running:
        print(f"Apache Kafka is at {running.address}; Ctrl-C stops it and deletes its data.")
        running.process.wait()
