"""Modbus against libmodbus, over TCP and RTU. The words of each value are worked out by hand."""

import asyncio
import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
import yaml

from dispatch.site.load import load_site
from dispatch.site.scada import Register, Span
from services.cli.app import run
from services.gateways.connector import ConnectorSetup
from services.gateways.modbus.connector import ModbusConnector
from services.gateways.modbus.registers import blocks, fit, whole
from tests.services.gateways.modbus_plc import ModbusPlc, build
from tests.services.gateways.rig import Api, free_port, gateway, order, says, service, until
from tests.services.village import TEXT

system = pytest.mark.system
LIFT = {"value": {"coil": 0}, "remote": {"coil": 1}}
STEERING = {"writes": {"lift": LIFT}, "heartbeat": {"holding": 80}, "heartbeat_every": "0.1 s"}
RUNNING, REMOTE, BEAT = ("d", 0), ("c", 1), ("h", 80)


@pytest.fixture(scope="module")
def executable(program, tmp_path_factory):
    return build(program, tmp_path_factory.mktemp("plc"))


@pytest.fixture(params=["tcp", "rtu"])
def plc(request, executable, program, tmp_path):
    with ModbusPlc(executable, request.param == "rtu" and program("socat"), tmp_path) as plc:
        yield plc


def site_file(folder, plc, tags, more=None, **settings):
    site = yaml.safe_load(TEXT) | {"tags": tags} | (more or {})
    site["gateways"] = {"modbus": plc.settings | {"poll": "0.05 s", "timeout": "3 s"} | settings}
    (file := folder / "village.yaml").write_text(yaml.safe_dump(site))
    return file


def connector_of(file):
    site = load_site(file)
    return ModbusConnector(site.gateways.modbus, ConnectorSetup(site, file.parent, None))


def flows(**registers):
    return {name: {"measures": to, "modbus": at} for name, (to, at) in registers.items()}


def checked(file, capsys):
    code = run(["gateway", "modbus", str(file), "--check", "--json"])
    found = json.loads(capsys.readouterr().out)
    return code, {each["tag"]: each for each in found["tags"]}, found["faults"]


@system
def test_a_check_reads_each_type_in_blocks_and_writes_nothing(plc, tmp_path, capsys):
    plc["h", 0] = [0x4060, 0x0000, 0x0000, 0xC148, 0xFFF6, 0x0001, 0x0002, 0xFFFF, 0xFFFE, 0b100]
    plc["i", 3], plc["c", 9] = [0x4029, 0, 0, 0], 1
    tags = flows(
        float=("tower.level", {"holding": 0, "type": "float32"}),
        swapped=("main.flow", {"holding": 2, "type": "float32", "word_order": "low-first"}),
        signed=("homes.flow", {"holding": 4, "type": "int16"}),
        long=("lift.power", {"holding": 5, "type": "uint32"}),
        signed_long=("well.flow", {"holding": 7, "type": "int32"}),
        bit=("lift.fault", {"holding": 9, "bit": 2}),
        double=("lift.flow", {"input": 3, "type": "float64"}),
        coil=("main.status", {"coil": 9}),
        discrete=("lift.status", {"discrete": 0}),
    )
    tags["long"] |= {"scale": 0.1, "offset": 1, "unit": "W"}
    code, found, faults = checked(site_file(tmp_path, plc, tags, **STEERING), capsys)
    raw = dict(zip(tags, [3.5, -12.5, -10, 65538, -2, 1, 12.5, 1, 0], strict=True))
    assert ({name: each["raw"] for name, each in found.items()}, code, faults) == (raw, 0, [])
    long = found["long"]
    assert (long["value"], long["unit"], long["asset"]) == (pytest.approx(6554.8), "W", "lift")
    assert (plc["r",], plc["w",]) == (4, 0)  # one request for each table


@system
def test_a_check_names_each_tag_that_cannot_be_read(plc, tmp_path, capsys):
    plc["h", 97], plc["h", 10] = [0x4060, 0, 20], [0x7FC0, 0, 0, 0x4060]
    tags = flows(
        level=("tower.level", {"holding": 97, "type": "float32"}),
        last=("lift.flow", {"holding": 99}),
        beyond=("main.flow", {"holding": 100}),
        manual=("homes.flow", {"holding": 40001}),
        nan=("well.flow", {"holding": 10, "type": "float32"}),
        swapped=("lift.power", {"holding": 12, "type": "float32"}),
    )
    code, found, _ = checked(file := site_file(tmp_path, plc, tags), capsys)
    assert (code, found["level"]["value"], found["last"]["value"]) == (1, 3.5, 20)
    assert "holding 100: the device answers exception 2" in found["beyond"]["fault"]
    assert "a manual's 40001 is `holding: 0`" in found["manual"]["fault"]
    assert "reads nan" in found["nan"]["fault"] and "word order" in found["swapped"]["fault"]
    assert run(["gateway", "modbus", str(file), "--check"]) == 1
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["level", "tower", "level", "3.5", "m"] in [row[:5] for row in rows]


@system
@pytest.mark.parametrize("plc", ["tcp"], indirect=True)
def test_both_word_orders_are_those_of_mbpoll(plc, program, tmp_path, capsys):
    for address, flags in (("0", ["-B"]), ("2", [])):
        command = [program("mbpoll"), "-p", str(plc.port), "-a7", "-0", "-r", address, "-t4:float"]
        subprocess.run(
            [*command, *flags, "-o10", "127.0.0.1", "2.71"], check=True, capture_output=True
        )
    tags = flows(
        high=("tower.level", {"holding": 0, "type": "float32", "word_order": "high-first"}),
        low=("lift.flow", {"holding": 2, "type": "float32"}),
    )
    _, found, _ = checked(site_file(tmp_path, plc, tags, word_order="low-first"), capsys)
    assert [each["value"] for each in found.values()] == pytest.approx([2.71, 2.71])


@system
@pytest.mark.parametrize("plc", ["rtu"], indirect=True)
def test_a_silent_device_spoils_only_its_own_tags(plc, tmp_path, capsys):
    plc["h", 0] = 4
    tags = flows(
        here=("tower.level", {"holding": 0}), gone=("lift.flow", {"holding": 0, "device": 3})
    )
    _, found, faults = checked(site_file(tmp_path, plc, tags, timeout="1 s"), capsys)
    assert (found["here"]["value"], faults) == (4, [])
    assert "device 3 does not answer" in found["gone"]["fault"]
    code, _, faults = checked(site_file(tmp_path, plc, tags, timeout="0.05 s", device=4), capsys)
    assert code == 1 and "no device answers; check `device`, `baud` and `parity`" in faults[0]


@system
@pytest.mark.parametrize("plc", ["tcp"], indirect=True)
def test_an_address_that_the_device_ignores_spoils_no_other(plc, tmp_path, capsys):
    plc["i", 0] = 4
    tags = flows(ignored=("lift.flow", {"holding": 70}), later=("tower.level", {"input": 0}))
    _, found, faults = checked(site_file(tmp_path, plc, tags, timeout="1 s"), capsys)
    assert (found["later"]["value"], faults) == (4, []) and found["ignored"]["fault"]


@system
@pytest.mark.parametrize("plc", ["rtu"], indirect=True)
def test_rtu_frames_pass_through_a_serial_converter(plc, program, tmp_path, capsys):
    plc["h", 0], port = 4, free_port()
    ends = f"tcp-listen:{port},bind=127.0.0.1", f"{plc.settings['serial']},raw,echo=0"
    converter = plc.run([program("socat"), "-d", "-d", *ends], stderr=subprocess.PIPE)
    assert any("listening" in line for line in converter.stderr)
    plc.settings = {"endpoint": f"rtu+tcp://127.0.0.1:{port}", "device": 7}
    file = site_file(tmp_path, plc, flows(level=("tower.level", {"holding": 0})))
    assert checked(file, capsys)[1]["level"]["value"] == 4


@system
def test_orders_are_scaled_confirmed_and_handed_back(plc, tmp_path):
    async def steer():
        speed = {"setting": {"holding": 20, "type": "float32"}, "setting_scale": 0.01}
        settings = STEERING | {"writes": {"lift": LIFT | speed}, "alarm": {"coil": 5}}
        file = site_file(tmp_path, plc, {}, word_order="low-first", **settings)
        async with gateway(
            connector_of(file), api := Api(order(1, setting=0.9)), tmp_path
        ) as health:
            await until(lambda: plc[RUNNING])
            assert (plc["h", 20], plc["h", 21]) == (0, 0x42B4)  # 90.0
            plc["c", 0] = 0
            await until(lambda: plc[RUNNING])
            api.setpoints = [order(2, value=2)]
            await until(lambda: says(health, "a coil cannot hold 2") and plc["c", 5])
            assert not plc[REMOTE]
            api.setpoints = [order(3)]
            await until(lambda: plc[RUNNING] and not plc["c", 5])
        assert not plc[REMOTE]

    asyncio.run(steer())


@system
def test_a_write_that_gets_an_exception_leaves_the_pump_to_the_plc(plc, tmp_path):
    async def steer():
        settings = STEERING | {"writes": {"lift": LIFT | {"value": {"holding": 90}}}}
        connector = connector_of(site_file(tmp_path, plc, {}, **settings))
        async with gateway(connector, Api(order(1)), tmp_path) as health:
            await until(lambda: says(health, "holding 90: the device answers exception 4"))
            await until(lambda: plc[BEAT] > 2)
            assert not plc[REMOTE]

    asyncio.run(steer())


@system
def test_the_loop_closes_and_the_watchdog_acts_after_a_crash(plc, tmp_path):
    """The tower is nearly empty, so every plan runs the pump."""
    tags = flows(LT=("tower.level", {"input": 0}), RUN=("lift.status", {"discrete": 0}))
    tags["LT"]["scale"] = 0.01
    more = {"control": {"mode": "automatic"}, "planning": {"time_limit": "1 s", "horizon": "6 h"}}
    file = site_file(tmp_path, plc, tags, more, **STEERING | {"timeout": "1 s"})

    async def loop():
        def is_seen(running):
            return api.get("/state")["pumps"]["lift"]["running"] == running == plc[RUNNING]

        def link_alarms():
            return [a for a in api.get("/alarms") if a["kind"] == "gateway_link" and a["active"]]

        plc["i", 0] = 20
        async with service(load_site(file), tmp_path / "state") as api:
            async with gateway(connector_of(file), api.url, tmp_path, True, "modbus"):
                await until(lambda: is_seen(1))
                assert api.get("/state")["tanks"]["tower"]["level_m"] == pytest.approx(0.2)
                plc.kill()
                assert (await until(link_alarms))[0]["severity"] == "alarm"
                plc.start()
                plc["i", 0] = 20
                await until(lambda: is_seen(1) and not link_alarms())
            await until(lambda: not plc[RUNNING])
            assert plc[REMOTE]
            async with gateway(connector_of(file), api.url, tmp_path, False, "modbus"):
                until_then = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
                force = {"action": "force", "asset": "lift", "state": "off", "until": until_then}
                api.client.post("/sites/village/commands", json=force).raise_for_status()
                await until(lambda: plc[REMOTE] and not plc["c", 0] and is_seen(0))
            assert not plc[REMOTE] and api.get("/gateways")[0]["status"] == "stopped"

    asyncio.run(loop())


def test_blocks_keep_to_the_limits_of_a_request():
    floats = [Span(1, "holding", start, start + 2) for start in range(0, 200, 2)]
    assert [whole(each)[2:] for each in blocks(floats, 0)] == [(0, 124), (124, 200)]
    apart = [Span(1, "input", 0, 1), Span(1, "input", 4, 5), Span(2, "input", 5, 6)]
    assert [len(blocks(apart, gap)) for gap in (2, 3)] == [3, 2]


@pytest.mark.parametrize(
    ("kind", "value", "said"),
    [("uint16", -1, "cannot hold"), ("int16", 40000, "cannot hold"), ("int32", 2.4, "round")],
)
def test_an_order_that_does_not_fit_is_refused(kind, value, said):
    with pytest.raises(ValueError, match=said):
        fit(Register(holding=0, type=kind), value)
