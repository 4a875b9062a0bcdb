"""What the page shows of sites of each kind, on screens of each size."""

import json
import re
import shlex
from datetime import datetime, timedelta
from functools import partial

import pytest
from playwright.sync_api import expect

from services.api.app import create_app
from services.api.server import listen, serving, url_of
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.metrics import Metrics
from tests.services.console import sites
from tests.services.console.rig import (
    START,
    SiteDriver,
    made_up,
    press,
    region,
    select_asset,
    until,
)

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]

WALLS, TABLETS = [(1920, 1080), (3840, 2160)], [(1024, 768), (768, 1024)]
SPILLS = """(axis) => [document.documentElement, ...document.querySelectorAll(
    'section, header, dialog, .content, .tanks, .rows')]
  .filter((e) => e[`scroll${axis}`] > e[`client${axis}`] + 1).map((e) => e.tagName + e.className)"""
SMALL = """[...document.querySelectorAll('button, a, select, input:not([type=radio])')]
  .filter((e) => Math.min(e.offsetWidth, e.offsetHeight) < 44).map((e) => e.textContent)"""


def start_as_in_its_file(service, name):
    driver = SiteDriver(service, name)
    outline = driver.get("/outline")
    return driver.start(outline["example"] | {f"{pump}.status": 0 for pump in outline["pumps"]})


def test_the_first_glance_agrees_with_the_service(service, visit):
    driver = SiteDriver(service, "glance")
    levels = {START + timedelta(minutes=15 * n): 4.5 - 0.09 * n for n in range(3)}
    driver.send_all({at: {"tower.level": level, "lift.status": 0} for at, level in levels.items()})
    driver.settle()
    page = visit(driver.address())
    expect(region(page, "Plan")).to_contain_text("Verified")
    expect(region(page, "Mode")).to_contain_text("Automatic")
    expect(region(page, "Tank levels")).to_contain_text(re.compile(r"Tank tower:\s*4.32 m"))
    expect(region(page, "Schematic")).to_contain_text("4.32")
    expect(region(page, "Pump runs")).to_contain_text("0.30")
    switches = {datetime.fromisoformat(e["at"]): e for e in driver.get("/why")["switches"]}
    at, switch = next((at, each) for at, each in switches.items() if at > driver.now())
    verb = "Start" if switch["running"] else "Stop"
    expect(region(page, "Next")).to_contain_text(f"{at:%H:%M} {verb} pump lift")
    assert switch["reason"]
    expect(region(page, "Next")).to_contain_text(switch["reason"], ignore_case=True)
    # The view is 36 hours wide, and now is 12 hours into it.
    bar = page.locator("rect.run").first
    edge = float(bar.get_attribute("x")) + (verb == "Stop") * float(bar.get_attribute("width"))
    hours = (at - driver.now()) / timedelta(hours=1)
    assert edge / 1000 * 36 - 12 == pytest.approx(hours, abs=0.05)

    driver.send({"tower.level": {"value": 0, "quality": "bad"}, "towr.level": 1}, later=60)
    expect(region(page, "Tank levels")).to_contain_text(re.compile("≈ 4.*sensor bad"))
    page.get_by_role("link", name="Sensors").click()
    expect(page.get_by_role("row").nth(1)).to_contain_text(re.compile("tower.level.*bad"))
    expect(page.get_by_role("main")).to_contain_text("towr.level")


def test_the_page_is_whole_once_it_has_loaded_even_with_no_stream(service, visit):
    page = visit(SiteDriver(service, "loaded").start().address())
    page.route("**/events?*", lambda route: None)
    page.reload()
    shown = page.inner_text("main")
    assert all(words in shown for words in ("Verified", "4.50 m", "homes", "first plan"))


def test_todays_cost_is_the_one_worked_out_by_hand(service, visit):
    driver, running = SiteDriver(service, "today"), {"lift.status": 1, "lift.power": 10}
    levels = {START + timedelta(minutes=15 * n): 4 + 0.09 * n for n in range(9)}
    running |= {"well.flow": 20}
    driver.send_all({at: {"tower.level": level} | running for at, level in levels.items()})
    today = region(visit(driver.address()), "Today")
    # 10 kW for 2 h at 0.30, and 144 m³ at 0.10.
    expect(today.locator(".headline")).to_have_text("20.40 EUR")
    driver.settle()
    projected = until(lambda: driver.get("/today")["projected"])
    expect(today).to_contain_text(re.compile(rf"Day as planned\s*{projected['cost']:.2f} EUR"))
    baseline = projected["baseline_cost"]
    expect(today).to_contain_text(re.compile(rf"Local control\s*{baseline:.2f} EUR"))
    expect(today).to_contain_text("partial, since 07:00")


def test_a_pumps_figures_say_where_they_come_from_on_a_phone_too(service, visit):
    driver, running = SiteDriver(service, "duty"), {"lift.status": 1, "lift.power": 10.8}
    driver.send_all(
        {START + timedelta(minutes=15 * n): running | {"lift.flow": 18} for n in range(3)}
    )
    page = visit(driver.address(page="pumps"))
    card = page.get_by_role("article", name="Pump lift")
    expect(card).to_contain_text(re.compile(r"0.167 kWh/m³\s*measured"))
    expect(card).to_contain_text(re.compile(r"≈ 65 %\s*estimated"))  # 9.81 × 0.018 × 40 / 10.8
    expect(card.get_by_role("img", name="Duty point: 18 L/s at 40.0 m")).to_be_visible()
    page.set_viewport_size({"width": 390, "height": 844})
    assert page.evaluate(SPILLS, "Width") == []


def test_a_new_site_says_how_to_send_telemetry_and_that_works(service, visit):
    driver = SiteDriver(service, "new")
    page = visit(driver.address())
    expect(region(page, "Plan")).to_contain_text("No plan yet")
    _, url, *_, frame = shlex.split(page.locator("pre").first.inner_text())
    assert url == f"{service.url}/api/v1/telemetry"
    assert driver.client.post(url, json=json.loads(frame)).status_code == 202
    expect(region(page, "Plan")).to_contain_text("Verified")


def test_advice_a_fallback_and_no_tariff(service, visit):
    page = visit(
        SiteDriver(service, "advice").start({"tower.level": 0.9, "lift.status": 0}).address()
    )
    expect(region(page, "Next")).to_contain_text("Now Start pump lift")
    press(page, "Change mode")
    expect(page.get_by_role("radio", name="Automatic")).to_be_disabled()
    page.goto(SiteDriver(service, "fallback").start({"lift.status": 0}).address())
    expect(region(page, "Plan")).to_contain_text("Fallback")
    expect(region(page, "Next")).to_contain_text("local control")
    expect(region(page, "Tank levels")).to_contain_text("no reading")
    page.goto(SiteDriver(service, "no-tariff").start().address())
    expect(region(page, "Pump runs")).to_contain_text("No tariff")


def test_a_network_has_a_map_and_a_rota_has_valves(service, visit):
    page = visit(start_as_in_its_file(service, "riverside").address())
    pumps = service.fleet.sites["riverside"].pumps
    expect(page.locator(".symbol.pump")).to_have_count(len(pumps))
    page.locator(".symbol.pump .glyph").first.click()
    expect(page.get_by_role("dialog")).to_contain_text(f"Pump {next(iter(pumps))}")
    page.goto(start_as_in_its_file(service, "catende-01").address())
    expect(region(page, "Valves")).to_contain_text("to-centro")
    expect(region(page, "Plan")).to_contain_text("Rationing")


def test_hostile_names_stay_text_and_work(service, visit):
    driver = start_as_in_its_file(service, sites.HOSTILE_ID)
    page = visit(f"{service.url}/")
    page.get_by_role("link", name=sites.HOSTILE_ID).click()
    for name in (sites.TANK, sites.OTHER_TANK, sites.PUMP, sites.OTHER_PUMP, sites.PLANT):
        expect(region(page, "Schematic")).to_contain_text(name)
    expect(region(page, "Schematic")).to_contain_text(sites.ZONE)
    dialog = select_asset(page, sites.PUMP)
    dialog.get_by_role("radio", name="Out of service").check()
    dialog.get_by_label("Note").fill("</td><script>alert(1)</script>")
    press(dialog, "Take out of service")
    select_asset(page, sites.TANK).get_by_label("Reserve (m)").fill("2")
    press(dialog, "Set reserve")
    expect(region(page, "Attention")).to_contain_text(f"{sites.TANK} reserve 2.00 m")
    assert driver.done() == [("outage", sites.PUMP, "done"), ("reserve", sites.TANK, "done")]
    for tab, words in (
        ("Overview", "</td>"),
        ("Pumps", f"Pump {sites.PUMP}"),
        ("Model", sites.TANK),
        ("Sensors", f"{sites.TANK}.level"),
        ("Audit", "</td>"),
    ):
        page.get_by_role("link", name=tab).click()
        expect(page.get_by_role("main")).to_contain_text(words)
        expect(page.locator("body img, body script")).to_have_count(0)


def test_nothing_spills_on_a_wall_or_a_tablet(service, visit):
    page = visit(start_as_in_its_file(service, "hillside").address())
    expect(page.locator(".symbol.tank")).to_have_count(14)
    for width, height in WALLS + TABLETS:
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate(SPILLS, "Width") == []
        if (width, height) in WALLS:
            assert page.evaluate(SPILLS, "Height") == []
        select_asset(page, "terrace")
        assert page.evaluate(SPILLS, "Width") == []
        assert (width, height) in WALLS or page.evaluate(SMALL) == []
        page.keyboard.press("Escape")


def test_of_200_sites_the_worst_comes_first_and_any_is_found(visit, tmp_path):
    bus, listener = SqliteBus(tmp_path), listen(0)
    journal = EmbeddedBackend([made_up(f"works {n}") for n in range(200)], bus)
    frame = {"v": 1, "site": "works 77", "time": START.isoformat(), "readings": {"tower.level": 0}}
    journal.ingest([json.dumps(frame).encode()])
    with listener, serving(partial(create_app, journal, Metrics(journal)), listener):
        page = visit(f"{url_of(listener)}/")
        expect(page.locator(".card")).to_have_count(200)
        expect(page.locator(".card .name").first).to_have_text("works 77")
        expect(page.locator(".card").get_by_role("img", name="Alarm")).to_have_count(1)
        page.get_by_label("Find a site").fill("WORKS 137")
        page.locator(".card").click()
        expect(page.get_by_role("heading", level=1)).to_have_text("works 137")
        page.close()
    bus.close()


def test_the_sites_clock_through_changes_of_the_clocks(service, visit):
    page = visit(f"{service.url}/")
    found = page.evaluate("""async () => {
      const { zone, seconds, iso } = await import("./console/clock.js");
      const time = (name, wall) => zone(name).fromWall(seconds(`${wall}Z`));
      const utc = (name, wall) => time(name, wall) && iso(time(name, wall));
      return [utc("Europe/Berlin", "2026-03-29T02:30"), utc("Europe/Berlin", "2026-03-29T03:00"),
        utc("Europe/Berlin", "2026-10-25T02:30"), utc("America/St_Johns", "2026-01-01T22:00")];
    }""")
    times = ["2026-03-29T01:00", "2026-10-25T00:30", "2026-01-02T01:30"]
    assert found == [None, *(f"{time}:00.000Z" for time in times)]
