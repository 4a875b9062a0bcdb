"""Files that are dropped in a folder, whole, in parts and wrong. Their numbers are made up."""

import asyncio
import json
import time

import pytest
import yaml

from dispatch.site.load import load_site
from services.cli.app import run
from services.gateways.buffer import ReadingBuffer
from services.gateways.connector import ConnectorSetup, ReadingSink
from services.gateways.folder.connector import FolderConnection, FolderConnector
from services.gateways.folder.files import whole_lines
from services.gateways.health import Health
from services.gateways.readings import GatewayClock
from tests.services.gateways.rig import Api, gateway, moment, says, service, until
from tests.services.village import TEXT

TAGS = {"LT1": "tower.level", "FT1": {"measures": "lift.flow", "modbus": {"input": 0}, "scale": 9}}
HEAD = "time,LT1\n"


def site_file(folder, **settings):
    usual = {"path": "drop", "readings": "*.csv", "prices": "prices*", "settle": "0.05 s"}
    site = yaml.safe_load(TEXT) | {"tags": TAGS, "gateways": {"folder": usual | settings}}
    site["planning"] = {"time_limit": "1 s", "horizon": "6 h"}
    (folder / "drop").mkdir(exist_ok=True)
    (file := folder / "village.yaml").write_text(yaml.safe_dump(site))
    return file


def watching(file, api, crash=False):
    site = load_site(file)
    made = FolderConnector(site.gateways.folder, ConnectorSetup(site, file.parent, None))
    return gateway(made, api, file.parent, crash, "folder")


def rows(*pairs, now=None):
    """Each pair is how many minutes ago, and the cells."""
    now = (now or time.time()) // 60 * 60
    return "".join(f"{moment(now - 60 * ago):%Y-%m-%d %H:%M:%S},{cells}\n" for ago, cells in pairs)


def price_file(per_mwh, unit="EUR/MWh"):
    hours = [moment((time.time() // 3600 + n) * 3600) for n in range(-1, 12)]
    return f"time,price ({unit})\n" + "".join(f"{at:%Y-%m-%dT%H:%MZ},{per_mwh}\n" for at in hours)


def levels(api):
    return [value for _, value, _ in api.readings("LT1")]


def test_exports_that_overlap_and_grow_are_sent_once_and_in_order(tmp_path):
    async def drop(file, folder, now):
        def append(text):
            with (folder / "a.csv").open("a") as growing:
                growing.write(text)

        (folder / "a.csv").write_text(HEAD + rows((8, 2), (7, 3), now=now))
        (folder / "b.csv").write_text(HEAD + rows((9, 1), (8, 2), now=now))
        (folder / ".c.csv").write_text(HEAD + rows((1, 9), now=now))
        async with watching(file, api := Api(), crash=True) as health:
            await until(lambda: levels(api) == [1, 2, 3])
            append(rows((6, 4), (5, 5.75), now=now)[:-2])
            await until(lambda: len(levels(api)) == 4)
            await asyncio.sleep(0.5)  # longer than it waits for a file that does not grow
            append("5\n")
            await until(lambda: len(levels(api)) == 5)
            await api.asked_again()
            assert not health.faults()
        (folder / "d.csv").write_text(HEAD + rows((5, 5.75), (4, 6), now=now).rstrip())
        async with watching(file, api):
            await until(lambda: len(levels(api)) >= 6)
        assert levels(api) == [1, 2, 3, 4, 5.75, 6]

    asyncio.run(drop(site_file(tmp_path), tmp_path / "drop", time.time()))


class Watcher:
    """A connection whose clock the test moves. Files settle in 5 s."""

    def __init__(self, folder, **settings):
        self.site = load_site(site_file(folder, settle="5 s", **settings))
        self.folder, self.tick, self.notes = folder, 0.0, []
        health = Health("village", "folder")
        health.note = self.notes.append
        clock = GatewayClock(tick=lambda: self.tick)
        self.sink = ReadingSink(clock, health, ReadingBuffer(health), None)
        self.restart()

    def restart(self):
        setup = ConnectorSetup(self.site, self.folder, None)
        self.link = FolderConnection(self.site.gateways.folder, setup, self.sink)

    def write(self, name, text, mode="w"):
        with (self.folder / "drop" / name).open(mode) as file:
            file.write(text)

    def wait(self, *seconds):
        """Look now, and after each wait. Returns all the values so far."""
        for each in (0, *seconds):
            self.tick += each
            asyncio.run(self.link.look())
            asyncio.run(self.link.take_ready())
        return [sample.value for sample in self.sink.buffer.peek(99)]


def test_an_older_export_that_is_still_being_copied_is_not_overtaken(tmp_path):
    watcher, now = Watcher(tmp_path), time.time()
    watcher.write("old.csv", HEAD + rows((9, 1), now=now))
    watcher.write("new.csv", HEAD + rows((7, 3), now=now))
    watcher.wait(3)
    watcher.write("old.csv", rows((8, 2), now=now), "a")
    assert watcher.wait(3, 3) == [1, 2, 3]
    watcher.write("late.csv", HEAD + rows((20, 9), now=now))
    assert watcher.wait(5) == [1, 2, 3]
    assert any(note.startswith("late.csv has no reading that is newer") for note in watcher.notes)


def test_half_a_number_in_a_growing_file_outlasts_a_restart(tmp_path):
    watcher, now = Watcher(tmp_path), time.time()
    watcher.write("log.csv", HEAD + rows((9, 1), now=now))
    watcher.wait(5)
    watcher.write("log.csv", rows((8, 2.75), now=now)[:-2], "a")
    watcher.wait(5)
    watcher.restart()
    assert watcher.wait(5, 600) == [1]
    watcher.write("log.csv", "5\n", "a")
    assert watcher.wait(5) == [1, 2.75]


def test_a_file_that_is_replaced_in_another_unit_is_described_again(tmp_path):
    watcher = Watcher(tmp_path, readings={"files": "*.csv", "good_quality": [1]})
    for ago, unit, cells in ((9, "m", "1,1"), (7, "m", "2.0,1"), (5, "cm", "300,1")):
        watcher.write(
            "a.csv", f"time,LT1 ({unit}),quality\n" + rows((ago, cells), (ago - 1, "0,0"))
        )
        values = watcher.wait(5)
    assert values == [1, 2, 3]
    assert [note.split(";")[0].split()[-1] for note in watcher.notes] == ["m", "cm"]


def test_a_file_is_not_read_while_it_is_written(tmp_path):
    async def drop(file):
        async with watching(file, api := Api()) as health:
            (tmp_path / "drop/prices.csv").write_text(price_file(80))
            await api.asked_again(10)
            assert api.posted["prices"] == [] == health.faults()

    asyncio.run(drop(site_file(tmp_path, settle="10 min")))


def test_a_bad_file_is_reported_until_it_goes_and_stops_no_other(tmp_path):
    async def drop(file, folder):
        bad = {
            "cells.csv": (HEAD + rows((9, 1), (8, "2,2")), "cells.csv:3: has 3 cells"),
            "future.csv": (HEAD + rows((9, 1), (-120, 2)), "in the future; check `timezone`"),
            "other.csv": ("time,FT1\n" + rows((9, 1)), "no column is of this site"),
            "dates.csv": (HEAD + "03/04/2025 10:00,1\n", "`day_first: true`"),
            "prices-usd.csv": (price_file(80, "USD/MWh"), "the site counts in EUR"),
            "prices-day.csv": ("time,price\n00:00,0.1\n12:00,0.2\n", "belongs under `tariffs`"),
        }
        for name, (text, _) in bad.items():
            (folder / name).write_text(text)
        (folder / "good.csv").write_text("time,LT1 (cm),Flow lift (m3/h)\n" + rows((5, "450,36")))
        async with watching(file, api := Api()) as health:
            await until(lambda: levels(api) and len(health.faults()) == len(bad))
            assert [said for _, said in bad.values() if not says(health, said)] == []
            assert levels(api) == [4.5] and api.readings("lift.flow")[0][1] == pytest.approx(10)
            await until(lambda: api.posted["gateways"][-1]["counts"] == {"file": len(bad)})
            for name in bad:
                (folder / name).unlink()
            await until(lambda: not health.faults())

    asyncio.run(drop(site_file(tmp_path), tmp_path / "drop"))


def test_prices_wait_for_the_service_and_a_restart_does_not_repeat_them(tmp_path):
    async def drop(file, folder, api):
        (folder / "prices-1.csv").write_text(price_file(80))
        api.is_up = False
        async with watching(file, api) as health:
            await until(lambda: says(health, "prices-1.csv wait"))
            api.is_up = True
            await until(lambda: not health.faults())
        (folder / "prices-2.csv").write_text(price_file(-5))
        async with watching(file, api):
            await until(lambda: len(api.posted["prices"]) > 1)
        assert [each["prices"][0]["per_kwh"] for each in api.posted["prices"]] == [0.08, -0.005]

    asyncio.run(drop(site_file(tmp_path), tmp_path / "drop", Api()))


def test_a_check_says_how_it_read_each_file(tmp_path, capsys):
    file = site_file(tmp_path)
    (tmp_path / "drop/a.csv").write_text(HEAD + rows((2, 4.1), (1, 4.2)).rstrip())
    (tmp_path / "drop/prices.csv").write_text(price_file(80))
    before = sorted(tmp_path.rglob("*"))
    assert run(["gateway", "folder", str(file), "--check", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [(each["tag"], each["value"], each["unit"]) for each in found["tags"]] == [
        ("LT1", 4.2, "m")
    ]
    assert "between 0.08 and 0.08 a kWh" in " ".join(found["notes"])
    assert sorted(tmp_path.rglob("*")) == before
    assert run(["gateway", "folder", str(site_file(tmp_path, path="gone")), "--check"]) == 1
    assert "No such file or directory" in capsys.readouterr().out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_half_a_line_is_left_out_in_any_encoding(encoding, end):
    lines = f"time,level{end}08:00,3.14{end}"
    assert whole_lines(f"{lines}08:05,3.".encode(encoding)) == lines.encode(encoding)


async def prices_reach_the_dispatcher(folder, url, get, restart):
    """For both hosts. `get` reads a route of the site, and `restart` restarts the service."""

    def plans_with(price, cause=""):
        if (
            not (brief := get(""))["plan"]
            or brief["planning"]
            or cause not in brief["plan"]["cause"]
        ):
            return False
        outcome = get("/plan")["outcome"]
        return (
            outcome["costs"]["energy"]
            == pytest.approx(price * outcome["energy_kwh"], rel=1e-3)
            != 0
        )

    file = folder / "village.yaml"
    (folder / "drop/a.csv").write_text(HEAD + rows((2, 1.0), (1, 1.0)))
    (folder / "drop/bad.csv").write_text("The export failed.\n")
    async with watching(file, url):
        await until(lambda: get("")["plan"], 180)
        (folder / "drop/prices.csv").write_text(price_file(777))
        await until(lambda: plans_with(0.777, "new prices arrived"), 180)
        await until(lambda: "bad.csv" in str(get("/attention")), 180)
    (folder / "drop/prices.csv").unlink()
    replan = await restart()
    assert get("/gateways")[0]["status"] == "stopped"
    replan()
    await until(lambda: plans_with(0.777, "an operator asked"), 180)


@pytest.mark.system
def test_dropped_prices_make_a_new_plan_and_outlast_the_service(tmp_path):
    async def embedded():
        async def restart():
            await api.stop()
            await api.start()
            return lambda: api.client.post("/sites/village/commands", json={"action": "replan"})

        async with service(load_site(site_file(tmp_path)), tmp_path / "state") as api:
            await prices_reach_the_dispatcher(tmp_path, api.url, api.get, restart)

    asyncio.run(embedded())
