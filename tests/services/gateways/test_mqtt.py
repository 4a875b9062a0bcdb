"""The MQTT end, against Mosquitto."""

import asyncio
import subprocess
import time

import pytest

from services.gateways import mqtt
from services.gateways.connector import ConnectorSetup
from tests.services.gateways import keys
from tests.services.gateways.broker import scada
from tests.services.gateways.rig import (
    Api,
    free_port,
    gateway,
    metric,
    moment,
    order,
    says,
    service,
    until,
)
from tests.services.village import village

pytestmark = pytest.mark.system

TAGS = {
    "LT": {"measures": "tower.level", "topic": "rtu/tower", "field": "level"},
    "KW": {"measures": "lift.power", "topic": "rtu/tower", "field": "kw"},
    "RUN": {"measures": "lift.status", "topic": "rtu/run"},
}


def connector_to(folder, url, password=None, **settings):
    usual = {"broker": url, "frames": ["scada/+", "clearwell/village/#"], "writes": ["lift"]}
    site = village(tags=TAGS, gateways={"mqtt": usual | {"heartbeat_every": "0.1 s"} | settings})
    return mqtt.MqttConnector(site.gateways.mqtt, ConnectorSetup(site, folder, password))


def frame(at, readings, site="village"):
    return {"site": site, "time": moment(at).isoformat(), "readings": readings}


@pytest.mark.parametrize("protocol", ["v5", "v3.1.1"])
def test_bad_payloads_are_reported_and_the_stream_goes_on(protocol, broker, tmp_path, caplog):
    async def run():
        await broker.start()
        with scada(broker) as plant:
            async with gateway(
                connector_to(tmp_path, broker.url, protocol=protocol), api, tmp_path
            ) as up:
                await until(lambda: plant.heard("heartbeat"))
                for topic, payload in [
                    ("scada/a", b"\xff{"),
                    ("scada/a", frame(now, {"LT": 1}, site="town")),
                    ("scada/b", [{"site": "village"}, frame(now, {"LT": 3.5, "lift.flow": 20})]),
                    ("rtu/run", b"ON"),
                    ("rtu/run", b""),
                    ("rtu/tower", {"level": 3.6, "quality": "uncertain", "time": now + 1}),
                    ("rtu/run", b"true"),
                ]:
                    await plant.publish(topic, payload)
                await until(lambda: api.readings("RUN"))
                assert metric(up, "dropped_readings_total", reason="unreadable") == 4

    api, now = Api(order(1)), round(time.time())
    asyncio.run(run())
    assert api.readings("LT") == [(now, 3.5, "good"), (now + 1, 3.6, "uncertain")]
    assert api.readings("RUN") == [(pytest.approx(now, abs=60), 1, "good")]
    assert "the tag 'KW' has not come on rtu/tower yet" in caplog.text


def test_qualities_as_devices_write_them_and_payloads_of_changed_fields(broker, tmp_path, caplog):
    cases = [
        ({"q": False}, "bad"),
        ({"q": True}, "good"),
        ({"q": 0}, "good"),  # a flow
        ({"Q": "BAD"}, "bad"),
        ({"quality": 192}, "good"),
        ({"quality": 216}, "good"),
        ({"quality": 68}, "uncertain"),
        ({"quality": 24}, "bad"),
        ({"quality": "BadCommunicationError"}, "bad"),
    ]

    async def run():
        await broker.start()
        with scada(broker) as plant:
            async with gateway(connector_to(tmp_path, broker.url), api, tmp_path) as up:
                await until(lambda: plant.heard("heartbeat"))
                await plant.publish("rtu/tower", {"lvl": 1})
                for n, (beside, _) in enumerate(cases):
                    await plant.publish("rtu/tower", {"level": n, "ts": now + n} | beside)
                for payload in ({"kw": 7}, {"chlorine": 0.4}, {"kw": 8, "ts": now + 60}):
                    await plant.publish("rtu/tower", payload)
                await plant.publish("rtu/run", {"value": 1, "q": 0})
                await until(lambda: api.readings("RUN"))
                assert metric(up, "dropped_readings_total", reason="unreadable") == 2

    api, now = Api(order(1)), round(time.time())
    asyncio.run(run())
    assert api.readings("LT") == [(now + n, n, quality) for n, (_, quality) in enumerate(cases)]
    assert [value for _, value, _ in api.readings("KW")] == [7, 8]
    assert api.readings("RUN")[0][2] == "bad" and "it has no key 'level'" in caplog.text


@pytest.mark.parametrize("protocol", ["v5", "v3.1.1"])
@pytest.mark.parametrize(
    ("limits", "used"),
    [
        ("retain_available false", "QoS 1 and no retained status"),
        ("max_qos 0", "QoS 0"),
        ("max_qos 0\nretain_available false", "QoS 0 and no retained status"),
    ],
)
def test_a_broker_without_retain_or_qos_1(protocol, limits, used, broker, tmp_path, caplog):
    async def run():
        await broker.start(limits)
        with scada(broker) as plant:
            await until(lambda: plant.is_ready)
            made = connector_to(tmp_path, broker.url, protocol=protocol)
            async with gateway(made, Api(order(1)), tmp_path) as health:
                await until(lambda: plant.heard("heartbeat") and plant.last("status").get("online"))
                assert plant.last("setpoints/lift")["seq"] == 1 and not health.faults()
            await until(lambda: not plant.last("status")["online"])
            assert plant.last("setpoints/lift")["action"] == "release"

    asyncio.run(run())
    assert f"the broker allows only {used}\n" in caplog.text and "Traceback" not in caplog.text


def test_a_retained_reading_is_not_taken_for_fresh_even_as_a_sites_first(broker, tmp_path):
    async def run():
        await broker.start()
        with scada(broker) as plant:
            await plant.publish(
                "rtu/tower", {"level": 4, "kw": 0, "time": time.time() - 7200}, True
            )
            await plant.publish("rtu/run", 1, retain=True)
            await plant.publish("scada/a", frame(time.time() - 600, {"lift.flow": 20}), retain=True)
        async with (
            service(village(tags=TAGS), tmp_path / "state") as api,
            gateway(connector_to(tmp_path, broker.url), api.url, tmp_path) as health,
        ):
            await until(lambda: len(api.get("/state")["readings"]) == 3)
            assert metric(health, "dropped_readings_total", reason="retained") == 1
            return api.get("/state")["readings"]

    readings = asyncio.run(run())
    assert readings["tower.level"]["quality"] == "stale" and "lift.status" not in readings
    assert readings["lift.flow"]["age_s"] == pytest.approx(600, abs=60)


def test_a_late_subscriber_gets_no_old_order_and_names_stay_text(broker, tmp_path):
    async def run():
        await broker.start()
        api = Api(order(1, asset=name))
        with scada(broker, "sleeper") as sleeper:
            await until(lambda: sleeper.is_ready)
        async with gateway(
            connector_to(tmp_path, broker.url, writes=[name]), api, tmp_path
        ) as health:
            await until(lambda: metric(health, "heartbeats_total"))
            with scada(broker) as late:
                await until(lambda: late.heard(topic))
                assert late.last(topic).items() >= {"asset": name, "seq": 1, "value": 1}.items()
                api.mode = "advisory"
                await until(lambda: late.last(topic)["action"] == "release")
                await until(lambda: late.last("status").get("steering") is False)
        await asyncio.sleep(2.1)  # the broker counts whole seconds
        for session in ("sleeper", ""):
            with scada(broker, session) as later:
                await until(lambda: later.is_ready and later.last("status").get("online") is False)
                assert {each.topic for each in later.messages} == {"clearwell/village/status"}

    name, topic = "a/+#% é", "setpoints/a%2F%2B%23%25%20%C3%A9"
    asyncio.run(run())


def test_an_order_that_someone_else_retained_is_a_fault_until_it_is_deleted(broker, tmp_path):
    async def run():
        await broker.start()
        with scada(broker) as plant:
            await plant.publish(topic, {"action": "run", "value": 1}, retain=True)
            async with gateway(connector_to(tmp_path, broker.url), Api(), tmp_path):
                await until(lambda: topic in str(plant.last("status").get("faults")))
                await plant.publish(topic, b"", retain=True)
                await until(lambda: plant.last("status")["faults"] == [])

    topic = "clearwell/village/setpoints/lift"
    asyncio.run(run())


def test_in_advisory_mode_only_its_status_goes_out(broker, tmp_path):
    async def run():
        await broker.start()
        with scada(broker) as plant:
            await until(lambda: plant.is_ready)
            async with gateway(connector_to(tmp_path, broker.url), api, tmp_path):
                await until(lambda: plant.heard("status"))
                await api.asked_again(5)
            await until(lambda: not plant.last("status")["online"])
            assert {each.topic for each in plant.messages} == {"clearwell/village/status"}

    api = Api(order(1, kind="advice"), mode="advisory")
    asyncio.run(run())


def test_tls_passwords_and_access_rules(broker, program, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(mqtt, "ANSWER_S", 2)
    signer, port, users = keys.authority(tmp_path, "ca"), free_port(), tmp_path / "users"
    for name, by in (("broker", signer), ("own", signer), ("stranger", None)):
        keys.issue(tmp_path, name, by)
    users.write_text(f"works:{keys.PASSWORD}\nguest:{keys.PASSWORD}\n")
    subprocess.run([program("mosquitto_passwd"), "-U", users], check=True)
    (tmp_path / "acl").write_text("user works\ntopic #\nuser guest\ntopic read #\n")
    files = {"cafile": "ca.pem", "certfile": "broker.pem", "keyfile": "broker.key"}
    files |= {"password_file": "users", "acl_file": "acl"}
    secured = [f"listener {port} 127.0.0.1", "require_certificate true"]
    secured += [f"{key} {tmp_path / file}" for key, file in files.items()]
    right = {"url": f"mqtts://127.0.0.1:{port}", "user": "works", "password": keys.PASSWORD}
    right |= {"ca_file": "ca.pem", "certificate": "own.pem", "private_key": "own.key"}

    async def attempt(words, **wrong):
        made = connector_to(tmp_path, **right | wrong)
        async with gateway(made, Api(order(1)), tmp_path, crash=bool(wrong)) as health:
            await until(
                lambda: says(health, words) if wrong else metric(health, "heartbeats_total")
            )
            assert bool(metric(health, "writes_total", outcome="done")) == (not wrong)

    async def run():
        await broker.start("\n".join(secured))
        await attempt("")
        await attempt("Not authorized", password="wrong")
        await attempt("certificate verify failed", ca_file="stranger.pem")
        await attempt("not valid for 'localhost'", url=f"mqtts://localhost:{port}")
        await attempt("no link", certificate="stranger.pem", private_key="stranger.key")
        await attempt("see the broker's ACL", user="guest")

    caplog.set_level("DEBUG")
    asyncio.run(run())
    assert keys.PASSWORD not in caplog.text
