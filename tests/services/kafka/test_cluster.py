"""Settings, topics, TLS and SASL."""

import json
import subprocess
import sys
import time

import pytest
from confluent_kafka import Producer
from confluent_kafka import admin as rd

from dispatch.errors import InputError
from services.cli.app import run
from services.kafka.cluster import TOPIC_NAMES, Cluster, configs
from services.kafka.replica import read_history
from services.kafka.settings import ENV, read_settings
from tests.services.kafka.broker import free_ports
from tests.services.kafka.rig import CLEARWELL, SEND, frame, until
from tests.services.kafka.secured import KEY_PASSWORD, PASSWORD
from tests.services.village import at


def verdict(rig, address=None):
    """What a process makes of the cluster: nothing if it is ready."""
    with Cluster(read_settings(address or rig.address, None, rig.environment)) as cluster:
        until(lambda: cluster.fatal or not cluster.fault.startswith("connecting"))
        return str(cluster.fatal or cluster.fault)


def done(futures):
    return [each.result(60) for each in futures.values()]


@pytest.mark.parametrize(
    ("address", "given", "said"),
    [
        ("localhost", {}, "HOST:PORT"),
        ("user:hush@localhost:9092", {}, "HOST:PORT"),
        ("localhost:1", {"PASSWORD": "hush"}, "has no effect"),
        ("localhost:1", {"PASWORD": "hush"}, "is no setting"),
        ("localhost:1", {"SECURITY_PROTOCOL": "SASL_SSL", "PASSWORD": "hush"}, "USERNAME"),
        ("localhost:1", {"SECURITY_PROTOCOL": "SSL", "CA_FILE": __file__}, "used for TLS"),
        ("localhost:1", {"PARTITIONS": "0"}, "whole number"),
        ("localhost:1", {"PREFIX": "a b"}, "prefix"),
    ],
)
def test_a_wrong_setting_is_named_and_no_secret_is(address, given, said):
    with pytest.raises(InputError, match=said) as error:
        read_settings(address, None, {ENV + name: value for name, value in given.items()})
    assert "hush" not in str(error.value)


def test_a_role_needs_kafka(capfd):
    assert run(["serve", "any.yaml", "--role", "twin"]) == 2
    assert "--role needs --kafka" in capfd.readouterr().err


def test_only_the_twin_imports_faust():
    script = "import sys, services.kafka.host, services.kafka.link; print('faust' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_with_no_broker_it_waits_and_acknowledges_nothing(rig):
    rig.add_sites(["ash"])
    role = rig.serve(address=f"127.0.0.1:{free_ports(1)[0]}")
    until(lambda: "Kafka at 127.0.0.1" in role.http.get("/readyz").text)
    assert role.http.get("/healthz").is_success and not role.is_ready()
    assert role.http.post(SEND, content=frame("ash", at(0), {})).status_code == 503
    role.process.terminate()
    assert role.process.wait(60) == 0


def test_topics_are_created_as_they_should_be(real, rig):
    assert verdict(rig) == ""
    admin = rd.AdminClient(rig.client())
    for name in TOPIC_NAMES:
        topic = f"{rig.prefix}.{name}"
        (found,) = done(admin.describe_configs([rd.ConfigResource("topic", topic)]))
        assert configs(name).items() <= {key: each.value for key, each in found.items()}.items()
        compacted = name in ("state", "memory", "heartbeat", "twin-changelog")
        assert found["cleanup.policy"].value == ("compact" if compacted else "delete")
        assert len(admin.list_topics(topic, 60).topics[topic].partitions) == 4


def test_a_deployment_of_the_first_release_gets_the_topics_that_came_later(real, rig):
    admin, later = rd.AdminClient(rig.client()), ("heartbeat", "audit")
    old = [
        rd.NewTopic(f"{rig.prefix}.{n}", 3, config=configs(n))
        for n in TOPIC_NAMES
        if n not in later
    ]
    done(admin.create_topics(old))
    until(lambda: {each.topic for each in old} <= admin.list_topics(timeout=60).topics.keys())
    assert verdict(rig) == ""
    for topic in (f"{rig.prefix}.{name}" for name in later):
        assert len(admin.list_topics(topic, 60).topics[topic].partitions) == 3


@pytest.mark.parametrize(
    ("made", "said"),
    [({"memory": 4}, "needs cleanup.policy=compact"), ({"plans": 2, "commands": 3}, "same number")],
)
def test_topics_that_would_lose_data_are_refused(real, rig, made, said):
    admin = rd.AdminClient(rig.client())
    done(admin.create_topics([rd.NewTopic(f"{rig.prefix}.{n}", k) for n, k in made.items()]))
    assert said in verdict(rig)


def test_where_creation_is_not_allowed_it_says_what_to_create(real, rig, broker):
    rig.configure(SECURITY_PROTOCOL="SASL_SSL", CA_FILE=broker.keys / "own.pem")
    rig.configure(USERNAME="guest", PASSWORD=PASSWORD)
    address, admin = broker.addresses["SASL_SSL"], rd.AdminClient(rig.client())
    assert "does not let this user see" in verdict(rig, address)
    who = rd.ResourcePatternType.PREFIXED, "User:guest", "*"
    what = rd.AclOperation.DESCRIBE, rd.AclPermissionType.ALLOW
    done(admin.create_acls([rd.AclBinding(rd.ResourceType.TOPIC, rig.prefix, *who, *what)]))
    until(lambda: "refuses to create" in verdict(rig, address))
    rig.add_sites(["ash"])
    role = rig.serve("api", address=address)
    assert role.process.wait(120) == 2
    assert f"{rig.prefix}.memory: max.message.bytes=16777216 cleanup.policy=compact" in rig.logs()
    for user in ("works", "guest"):  # once they are made, it needs no right to make them
        rig.configure(USERNAME=user)
        assert verdict(rig, address) == ""


def test_a_topic_that_is_denied_for_a_while_does_not_end_the_process(real, rig, broker):
    assert verdict(rig) == ""
    rig.configure(SECURITY_PROTOCOL="SASL_SSL", CA_FILE=broker.keys / "own.pem")
    rig.configure(USERNAME="guest", PASSWORD=PASSWORD)
    address, admin = broker.addresses["SASL_SSL"], rd.AdminClient(rig.client())
    whose = rd.ResourceType.TOPIC, rig.prefix, rd.ResourcePatternType.PREFIXED, "User:guest", "*"
    right = *whose, rd.AclOperation.READ, rd.AclPermissionType.ALLOW
    done(admin.create_acls([rd.AclBinding(*right)]))
    until(lambda: verdict(rig, address) == "")
    rig.add_sites(["ash"])
    role = rig.serve("api", address=address)
    until(role.is_ready)
    assert "give this user the right DescribeConfigs" in rig.logs()
    done(admin.delete_acls([rd.AclBindingFilter(*right)]))
    until(lambda: "does not let this user see" in role.http.get("/readyz").text)
    done(admin.create_acls([rd.AclBinding(*right)]))
    until(role.is_ready)


def test_topics_are_not_created_while_listed_brokers_are_missing(real, rig):
    address = ",".join([rig.address, *(f"127.0.0.1:{port}" for port in free_ports(2))])
    assert "new topics need 3 brokers, and it has 1" in verdict(rig, address)
    names = rd.AdminClient(rig.client()).list_topics(timeout=60).topics
    assert not any(rig.prefix in name for name in names)
    rig.configure(REPLICAS=1)
    assert verdict(rig, address) == ""


def test_an_aborted_transaction_is_not_obeyed(real, rig):
    rig.add_sites(["ash"])
    role = rig.serve()
    until(role.is_ready)
    settings = {"transactional.id": rig.prefix, "partitioner": "murmur2_random"}
    producer = Producer(rig.client() | settings)
    producer.init_transactions(60)
    for by, tag, end in [
        ("aborted", "well.flow", producer.abort_transaction),
        ("committed", "tower.level", producer.commit_transaction),
        ("aborted", "well.flow", producer.abort_transaction),
    ]:
        producer.begin_transaction()
        producer.produce(
            f"{rig.prefix}.commands", json.dumps({"action": "replan", "by": by}), "ash"
        )
        producer.produce(f"{rig.prefix}.telemetry", frame("ash", at(0), {tag: 4}), "ash")
        producer.flush(60)
        end(60)

    def get(part):
        return role.http.get(f"/api/v1/sites/ash/{part}").json()

    assert list(until(lambda: get("state")["readings"])) == ["tower.level"]
    until(lambda: rig.lag("dispatch", "commands") == 0)
    role.kill()  # the next owner reads to an end that is a transaction's marker
    until((role := rig.serve("api", "dispatch")).is_ready)
    assert [each["by"] for each in get("audit") if each["action"] == "replan"] == ["committed"]


@pytest.mark.parametrize(
    ("wrong", "said"), [("PASSWORD", "password"), ("CA_FILE", "certificate verify failed")]
)
def test_a_wrong_password_or_authority_is_the_stated_cause(real, rig, broker, wrong, said):
    rig.configure(SECURITY_PROTOCOL="SASL_SSL", CA_FILE=broker.keys / "own.pem")
    rig.configure(USERNAME="works", PASSWORD=PASSWORD)
    rig.configure(**{wrong: broker.keys / "other.pem"})
    fault = verdict(rig, broker.addresses["SASL_SSL"])
    assert said in fault and "other.pem" not in fault


@pytest.mark.parametrize("protocol", ["SSL", "SASL_SSL"])
def test_the_demo_runs_over_tls_with_a_certificate_or_a_password(real, rig, broker, protocol):
    rig.add_sites(["ash"])
    rig.configure(SECURITY_PROTOCOL=protocol, CA_FILE=broker.keys / "own.pem")
    if protocol == "SSL":
        rig.configure(CERT_FILE=broker.keys / "own.pem", KEY_FILE=broker.keys / "own.key")
        rig.configure(KEY_PASSWORD=KEY_PASSWORD)
    else:
        (file := rig.folder / "password").write_text(f"{PASSWORD}\n")
        rig.configure(SASL_MECHANISM="SCRAM-SHA-512", USERNAME="works", PASSWORD_FILE=file)
    command = [*CLEARWELL, "demo", *rig.files, "--kafka", broker.addresses[protocol], "--json"]
    command += ["--hours", "2", "--start", "2026-03-02T04:00", "--port", "0"]
    ran = subprocess.run(command, env=rig.environment, capture_output=True, text=True, timeout=300)
    assert ran.returncode == 0, ran.stderr
    assert json.loads(ran.stdout)["plans_by_status"] == {"verified": 2}
    assert "made-up" not in ran.stdout + ran.stderr
    admin = rd.AdminClient(rig.client())
    until(lambda: not any(rig.prefix in name for name in admin.list_topics(timeout=60).topics))


@pytest.mark.system
def test_history_that_was_written_long_before_a_period_is_not_read(real, rig):
    """Both records claim all time, so only the seek can leave one out."""
    now, day = time.time(), 86400
    with Cluster(read_settings(rig.address, None, rig.environment)) as cluster:
        until(lambda: not cluster.fault)
        for age in (30, 1):
            record = json.dumps({"since": 0, "until": 2 * now, "age": age})
            rig.produce("history", record, "ash", timestamp=round(1000 * (now - age * day)))

        def ages(since, lead_s=0):
            return [json.loads(r)["age"] for r in read_history(cluster, "ash", since, now, lead_s)]

        assert ages(now - day) == [1]
        assert ages(now - 30 * day) == ages(now, lead_s=30 * day) == ages(-1e9) == [30, 1]
