"""The SQL gateway against PostgreSQL. Rows are made up."""

import asyncio
import json
import random
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import msgspec
import pytest
import yaml

from dispatch.site.load import load_site
from services.cli.app import run
from services.embedded.state_folder import SqliteBus
from services.gateways.connector import ConnectorSetup
from services.gateways.sql import connector
from services.gateways.sql.database import Database
from services.gateways.uplink import READINGS_PER_REQUEST
from services.runtime.messages import Snapshot, Topic
from telemetry.frames import Frame
from telemetry.twin import fold
from tests.services.gateways.postgres import PASSWORD, USER, postgres
from tests.services.gateways.rig import Api, gateway, moment, says, service, until
from tests.services.village import TEXT

system = pytest.mark.system
TAGS = {"LT1": "tower.level", "FT1": "lift.flow"}
LONG = {"table": "history", "columns": {"tag": "tag"}}


@pytest.fixture(scope="module")
def server(program):
    with postgres(program) as server:
        yield server


@pytest.fixture
def database(server, monkeypatch):
    monkeypatch.setenv("CLEARWELL_SQL_PASSWORD", PASSWORD)
    server.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    server.execute("CREATE TABLE history (time timestamptz, tag text, value float8)")
    server.execute("CREATE INDEX ON history (time)")
    return server


def site_file(folder, database, settings, tags=TAGS, **more):
    site = yaml.safe_load(TEXT) | {"tags": tags} | more
    site["gateways"] = {"sql": {"url": database.url, "user": USER, "poll": "0.05 s"} | settings}
    (file := folder / "village.yaml").write_text(yaml.safe_dump(site))
    return file


def polling(file, api, crash=False):
    site = load_site(file)
    made = connector.SqlConnector(site.gateways.sql, ConnectorSetup(site, file.parent, PASSWORD))
    return gateway(made, api, file.parent, crash, "sql")


def all_of(file, count):
    async def read():
        async with polling(file, api := Api()):
            await until(lambda: sum(len(each.readings) for each in api.frames) >= count)
        return api

    return asyncio.run(read())


def checked(file, capsys):
    code = run(["gateway", "sql", str(file), "--check", "--json"])
    said = capsys.readouterr()
    assert PASSWORD not in said.out + said.err
    found = json.loads(said.out)
    return code, {each["tag"]: each for each in found["tags"]}, found["faults"]


def ago(seconds):
    return moment(int(time.time()) - seconds)


def worn_village(count, end):
    """Ten tags each minute. The pump gives 16 L/s, not 20, and the homes take 8, not 10."""
    level, is_on, noise = 4.0, True, random.Random(0)
    for step in range(count):
        flow, demand = is_on * noise.gauss(16, 0.1), noise.gauss(8, 0.05)
        readings = {"tower.level": level, "lift.status": float(is_on), "lift.fault": 0.0}
        readings |= {
            "lift.flow": flow,
            "well.flow": flow,
            "lift.power": is_on * noise.gauss(10, 0.1),
        }
        readings |= {"main.flow": demand, "homes.flow": demand}
        readings |= {f"{node}.pressure": noise.gauss(30, 1) for node in ("tower", "homes")}
        yield Frame(site="village", time=end - timedelta(minutes=count - step), readings=readings)
        level += 0.06 * (flow - demand) / 100
        is_on = level < (5 if is_on else 3)


@system
def test_100_000_rows_outlast_three_restarts_and_warm_the_twin(database, tmp_path, capfd):
    frames = list(worn_village(10_000, ago(-60)))
    rows = [(f.time, tag, value) for f in frames for tag, value in f.readings.items()]
    planning = {"time_limit": "1 s", "horizon": "6 h"}
    file = site_file(tmp_path, database, LONG | {"backfill": "8 d"}, {}, planning=planning)

    async def backfill(stack):
        def start():
            command = [sys.executable, "-m", "services.cli", "gateway", "sql", file]
            command += ["--url", api.url, "--state", tmp_path / "gateway"]
            process = stack.enter_context(subprocess.Popen(command))
            stack.callback(process.kill)
            return process

        async def reaches(row):
            def newest():
                return datetime.fromisoformat(api.get("/state")["time"] or "2000-01-01T00:00Z")

            while newest() < rows[row][0]:
                assert process.poll() is None and time.monotonic() < give_up
                await asyncio.sleep(0.2)

        give_up = time.monotonic() + 600
        async with service(load_site(file), tmp_path / "state") as api:
            database.insert("history", rows[:40_000])
            process = start()
            await reaches(1)
            assert abs(api.get()["lead_s"]) < 1  # so no order is planned for last week
            database.crash()
            database.start()
            database.insert("history", rows[40_000:70_000])
            await reaches(42_000)
            process.kill()
            process.wait()
            process = start()
            await reaches(60_000)
            await api.stop()
            database.insert("history", rows[70_000:])
            await api.start()
            await reaches(-1)
            await until(
                lambda: (b := api.get())["plan"]["status"] != "fallback" and not b["planning"]
            )
            process.terminate()
            assert await asyncio.to_thread(process.wait) == 0
            return api.get("/model"), api.get("/plan")

    with ExitStack() as stack:
        model, plan = asyncio.run(backfill(stack))
    with closing(SqliteBus(tmp_path / "state")) as bus:
        stored = [msgspec.json.decode(m, type=Frame) for m in bus.newest(Topic.TELEMETRY, count=-1)]
        twin = msgspec.json.decode(bus.newest(Topic.STATE, "village")[0], type=Snapshot).twin
    came = Counter((f.time, tag, value) for f in stored for tag, value in f.readings.items())
    assert len(rows) == 100_000 and came.keys() == set(rows)
    # Only a request that was open at a restart is sent again, and it changes nothing.
    assert came.total() - len(rows) <= 2 * READINGS_PER_REQUEST
    site, direct = load_site(file), None
    for frame in frames:
        direct, _ = fold(site, direct, frame)
    assert twin.totals == direct.totals and twin.demand_histories == direct.demand_histories
    assert twin.demand_histories["homes"].flows[-160:] == pytest.approx(0.008, rel=0.02)
    assert sum(plan["outcome"]["demand_m3"].values()) == pytest.approx(6 * 3.6 * 8, rel=0.03)
    assert model["learnt"][0]["asset"] == "lift"
    assert model["learnt"][0]["value"] == pytest.approx(16 / 20, abs=0.02)
    said = capfd.readouterr()
    assert "Traceback" not in said.err and PASSWORD not in said.err + said.out


@system
def test_late_rows_are_sent_once_even_after_a_crash(database, tmp_path):
    async def poll():
        file = site_file(tmp_path, database, LONG | {"late": "20 min"})
        database.insert(
            "history", [(ago(900), "LT1", 1), (ago(60), "LT1", 2), (ago(9), "other", 9)]
        )
        async with polling(file, api := Api(), crash=True):
            await until(lambda: len(api.readings("LT1")) == 2)
            database.insert("history", [(ago(600), "FT1", 3), (ago(3000), "FT1", 9)])
            await until(lambda: api.readings("FT1"))
            await api.asked_again()
        database.insert("history", [(ago(700), "LT1", 4), (ago(0), "FT1", 5)])
        async with polling(file, api):
            await until(lambda: len(api.readings("FT1")) == 2)
        assert [each for f in api.frames for each in f.readings.values()] == [1, 2, 3, 4, 5]

    asyncio.run(poll())


@system
def test_a_backlog_that_lands_between_two_queries_is_read_whole(database, tmp_path, monkeypatch):
    def filled_after_the_first(self, since, until):
        rows = between(self, since, until)
        database.insert("history", [backlog.pop() for _ in range(len(backlog))])
        return rows

    backlog, between = [(ago(3600 * n), "LT1", n) for n in range(1, 24)], Database.between
    monkeypatch.setattr(Database, "between", filled_after_the_first)
    api = all_of(site_file(tmp_path, database, LONG | {"backfill": "1 d"}), 23)
    assert [value for _, value, _ in api.readings("LT1")] == [*range(23, 0, -1)]


@system
def test_quality_codes_in_the_users_query(database, tmp_path):
    database.execute("CREATE TABLE names (id int, name char(8))")
    database.execute("CREATE TABLE samples (id int, ms bigint, v numeric, q smallint)")
    database.insert("names", [(1, "LT1")])
    cells = enumerate([(4.5, 192), (4.6, 64), (4.7, 0), (None, 192), (4.8, None)])
    database.insert("samples", [(1, int(1000 * time.time()) - 9000 + n, *c) for n, c in cells])
    query = "SELECT name, ms, v, q::text FROM samples JOIN names USING (id)"
    query += " WHERE name LIKE 'L%' AND ms >= :since AND ms < :until"
    settings = {"query": query, "epoch": "ms", "good": [192], "uncertain": [64]}
    settings["columns"] = {"time": "ms", "tag": "NAME", "value": "v", "quality": "q"}
    found = all_of(site_file(tmp_path, database, settings), 5).readings("LT1")
    assert [quality for _, _, quality in found] == ["good", "uncertain", "bad", "bad", "bad"]
    assert [value for _, value, _ in found[:2]] == [4.5, 4.6]


@system
def test_a_wide_table_has_gaps_and_a_quality_for_each_column(database, tmp_path):
    columns = "at timestamp, lt1 real, lt1_q text, ft1 bool, ft1_q text, remark text"
    database.execute(f'CREATE TABLE "Wide; table" ({columns})')
    first, second = ago(120), ago(60)
    rows = [(first, 4.5, "Good", True, "Bad", "x"), (second, None, None, False, "good", "y")]
    database.insert('"Wide; table"', [(at.replace(tzinfo=None), *rest) for at, *rest in rows])
    settings = {"table": "public.Wide; table", "timezone": "UTC", "good": ["Good"]}
    settings["columns"] = {"time": "at", "quality": "{tag}_q"}
    api = all_of(site_file(tmp_path, database, settings), 3)
    assert api.readings("LT1") == [(first.timestamp(), 4.5, "good")]
    assert api.readings("FT1") == [(first.timestamp(), 1, "bad"), (second.timestamp(), 0, "good")]


@system
@pytest.mark.parametrize(
    ("night", "step_s", "order"),
    [("2025-10-26", 600, None), ("2025-10-26", 433, "id"), ("2025-03-30", 600, None)],
)
def test_local_times_across_a_change_of_the_clocks(
    database, tmp_path, monkeypatch, night, step_s, order
):
    """Each value is its row's true time. Spans of 25 minutes end inside the repeated hour."""
    start = int(datetime.fromisoformat(night).replace(tzinfo=UTC).timestamp()) - 7200
    times, zone = range(start, start + 6 * 3600, step_s), ZoneInfo("Europe/Berlin")
    rows = [(datetime.fromtimestamp(t, zone).replace(tzinfo=None), "LT1", t, t) for t in times]
    database.execute("CREATE TABLE local (time timestamp, tag text, value float8, id bigint)")
    database.insert("local", sorted(rows))
    monkeypatch.setattr(connector, "time", SimpleNamespace(time=lambda: times[-1]))
    for name in ("FIRST_SPAN_S", "LONGEST_SPAN_S"):
        monkeypatch.setattr(connector, name, 1500)
    settings = {"table": "local", "timezone": "Europe/Berlin", "backfill": "7 h", "late": "0 s"}
    settings["columns"] = {"tag": "tag"} | ({"order": order} if order else {})
    api = all_of(site_file(tmp_path, database, settings), len(times))
    assert api.readings("LT1") == [(t, t, "good") for t in times]


@system
def test_a_query_cannot_write_even_with_the_right_to(database, tmp_path, capsys):
    database.insert("history", [(ago(60), "LT1", 4)])
    query = "DELETE FROM history WHERE time >= :since AND time < :until RETURNING *"
    file = site_file(tmp_path, database, {"query": query, "columns": {"tag": "tag"}})
    code, _, [fault] = checked(file, capsys)
    assert code == 1 and "cannot execute DELETE in a read-only transaction" in fault
    assert database.execute("SELECT count(*) FROM history") == [(1,)]


@system
def test_a_check_gives_the_newest_values_and_says_what_to_mend(
    database, tmp_path, capsys, monkeypatch
):
    database.insert("history", [(ago(600), "LT1", 40), (ago(60), "LT1", 50), (ago(9), "O'1", 7)])
    database.execute(
        "CREATE VIEW naive AS SELECT time AT TIME ZONE 'UTC' AS time, tag, value FROM history"
    )
    tags = TAGS | {"LT1": {"measures": "tower.level", "unit": "%"}, "O'1": "main.flow"}
    code, found, faults = checked(site_file(tmp_path, database, LONG, tags), capsys)
    assert (code, faults, found["FT1"]["fault"]) == (1, [], "no value came")
    assert (found["LT1"]["value"], found["LT1"]["unit"], found["O'1"]["value"]) == (50, "%", 7)
    for changes, said in (
        ({"table": "histroy"}, '"histroy" does not exist; check `table`'),
        ({"columns": {"tag": "tag", "value": "valu"}}, "did you mean 'value'?"),
        ({"columns": {}}, "add `tag` under `columns`"),
        ({"timezone": "UTC"}, "remove `timezone`"),
        ({"table": "naive"}, "name their `timezone`"),
        ({"table": "naive", "timezone": "America/Bogota"}, "rows in the future"),
    ):
        assert said in checked(site_file(tmp_path, database, LONG | changes), capsys)[2][0]
    monkeypatch.setenv("CLEARWELL_SQL_PASSWORD", f"not {PASSWORD}")
    faults = checked(site_file(tmp_path, database, LONG), capsys)[2]
    assert "password authentication failed" in faults[0]


def test_a_table_in_sqlite_is_followed_once_it_exists(tmp_path):
    async def poll(database):
        settings = {"table": "history", "timezone": "UTC", "poll": "0.05 s", "backfill": "1 h"}
        site = load_site(in_sqlite(tmp_path, **settings))
        made = connector.SqlConnector(site.gateways.sql, ConnectorSetup(site, tmp_path, None))
        async with gateway(made, api := Api(), tmp_path) as health:
            await until(lambda: says(health, "no such table"))
            database.execute("CREATE TABLE history (time, tag, value)")
            at = ago(60)
            rows = [
                (f"{at:%Y-%m-%dT%H:%M:%S}", tag, v) for tag, v in (("LT1", "4.5"), ("FT1", "I/O"))
            ]
            database.executemany("INSERT INTO history VALUES (?, ?, ?)", rows)
            await until(lambda: api.readings("FT1") and says(health, "holds 'I/O'"))
        assert api.readings("LT1") == [(at.timestamp(), 4.5, "good")] and api.frames[0].backfill

    with closing(sqlite3.connect(tmp_path / "plant.db", isolation_level=None)) as database:
        asyncio.run(poll(database))


def in_sqlite(folder, **settings):
    site = yaml.safe_load(TEXT) | {"tags": TAGS}
    site["gateways"] = {"sql": {"url": "sqlite:///plant.db", "columns": {"tag": "tag"}} | settings}
    (file := folder / "village.yaml").write_text(yaml.safe_dump(site))
    return file


def test_text_times_west_of_utc_are_found_in_sqlite(tmp_path):
    at = ago(60)
    with closing(sqlite3.connect(tmp_path / "plant.db", isolation_level=None)) as database:
        database.execute("CREATE TABLE history (time, tag, value)")
        written = str(at.astimezone(ZoneInfo("America/Bogota")))
        database.execute("INSERT INTO history VALUES (?, 'LT1', 4)", [written])
    settings = load_site(in_sqlite(tmp_path, table="history")).gateways.sql
    with closing(Database(settings, ["LT1"], tmp_path, None)) as database:
        assert database.between(time.time() - 3600, time.time()).rows == [(written, "LT1", 4)]


def test_a_cast_that_hides_a_parameter_is_explained(tmp_path, capsys):
    query = "SELECT * FROM history WHERE time >= :since::timestamp AND time < :until"
    assert run(["gateway", "sql", str(in_sqlite(tmp_path, query=query)), "--check"]) == 2
    assert "CAST(:since AS timestamp)" in capsys.readouterr().err
