"""A shift in the browser: advice that is due, alarms, and what must never be cut off."""

import re
from pathlib import Path

import pytest
from playwright.sync_api import expect

from dispatch.site.load import load_site
from services.api.server import listen
from services.embedded.host import running
from tests.services.console.rig import SiteDriver, made_up, press, region, until
from tests.services.explain.plans import LIFT

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]

EXAMPLES = Path(__file__).parents[3] / "examples"
SCREENS = [(1920, 1080), (1366, 768), (390, 844)]
CUT_OFF = """[document.documentElement, ...document.querySelectorAll(
    '.top, .top *, .strip, .strip *, .tile, .tile *, .attention *, .name, .pair, .pair *')]
  .filter((e) => e.clientWidth && e.scrollWidth > e.clientWidth + 1)
  .map((e) => e.tagName + e.className)"""
COUNT_NOTES = """() => {
  const start = OscillatorNode.prototype.start;
  window.notes = 0;
  OscillatorNode.prototype.start = function (at) { window.notes += 1; start.call(this, at); };
}"""
HIDE = "Object.defineProperty(document, 'hidden', { value: true })"


def level(metres):
    return {"tower.level": metres, "lift.status": 1}


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    small = {name: LIFT | {"flow": "1 L/s", "power": "1 kW"} for name in "abcdefg"}
    sites = [
        load_site(EXAMPLES / "cantareira" / "operation.yaml"),
        load_site(EXAMPLES / "catende" / "case-01.yaml"),
        made_up("seven", "advisory", pumps=small),
        made_up("hidden"),
    ]
    with running(sites, {}, tmp_path_factory.mktemp("state"), listen(0), lambda _: 30.0) as service:
        yield service


def test_a_drought_supply_above_its_advice_is_due_now(service, visit):
    driver = SiteDriver(service, "cantareira-operation")
    driver.start({"cantareira.level": 5, "supply.flow": 40_000})
    [item] = driver.get("/advice")
    assert item["due"] and item["actual"] == 40_000
    assert 0 < item["advised"] <= 30_000  # at 20 % full, its band allows 75 % of the demand
    page = visit(driver.address())
    expect(region(page, "Next")).to_contain_text(f"Now Set valve supply to {item['advised']:,.0f}")
    expect(region(page, "Next")).to_contain_text("Actual: 40,000 L/s")


def test_a_rota_valve_left_shut_is_abnormal_and_is_whole_on_every_screen(service, visit):
    driver = SiteDriver(service, "catende-01")
    outline = driver.get("/outline")
    driver.start(outline["example"] | {f"{valve}.status": 0 for valve in outline["valves"]})
    first = driver.get("/advice")[0]
    assert first["due"] and first["advised"] > first["actual"] == 0
    page = visit(driver.address())
    expect(region(page, "Attention")).to_contain_text("do not follow the advice")
    expect(region(page, "Next")).to_contain_text(re.compile(rf"valve {first['asset']} to .* L/s"))
    for name in ("overview", "advice", "alarms"):
        page.goto(driver.address(page=name))
        expect(page.locator("nav [aria-current]")).to_contain_text(name.title())
        for width, height in SCREENS:
            page.set_viewport_size({"width": width, "height": height})
            assert page.evaluate(CUT_OFF) == []


def test_seven_pumps_with_no_status_are_due_listed_on_paper_and_their_zone_is_marked(
    service, visit
):
    page = visit(SiteDriver(service, "seven").start({"tower.level": 0.1}).address())
    expect(region(page, "Next")).to_contain_text(re.compile("Now Start pump a.*With 6 more"))
    expect(page.locator(".symbol.zone.alarm .risk")).to_have_count(1)
    expect(page.locator(".symbol.tank .risk")).to_have_count(1)
    expect(region(page, "Alarm strip")).to_contain_text("zone homes has no water")

    def apart():
        tank, zone = (page.locator(f".{k} .glyph").bounding_box()["x"] for k in ("tank", "zone"))
        return zone - tank

    before = apart()
    press(page, "Zoom in")
    assert apart() > 1.9 * before
    press(page, "Zoom out")
    assert apart() == pytest.approx(before)

    page.set_viewport_size({"width": 390, "height": 844})
    tops = [region(page, name).bounding_box()["y"] for name in ("Alarm strip", "Attention", "Plan")]
    assert tops == sorted(tops)
    page.get_by_role("link", name="see the list").click()
    expect(region(page, "Advised and actual").get_by_text("check on site")).to_have_count(7)
    page.emulate_media(media="print")
    expect(region(page, "Switch list").get_by_text("Start pump")).to_have_count(7)
    expect(page.get_by_role("columnheader", name="Done at, by")).to_be_visible()
    expect(page.get_by_role("navigation")).to_be_hidden()
    expect(page.locator(".advice")).to_be_hidden()


def test_a_hidden_tab_tells_of_an_alarm_by_its_title_and_its_sound(service, visit):
    driver = SiteDriver(service, "hidden").start(level(4))
    page = visit(driver.address(page="alarms"))
    press(page, "Turn sound on")
    page.evaluate(COUNT_NOTES)
    page.evaluate(HIDE)
    driver.send(level(4) | {"lift.fault": 1}, later=60)
    expect(page).to_have_title(re.compile("NEW ALARM"))
    until(lambda: page.evaluate("notes") >= 4)


def test_an_alarm_is_on_every_page_and_its_answers_survive_a_restart(visit, tmp_path):
    sites = [made_up("night", "advisory")]
    with running(sites, {}, tmp_path, listen(0), lambda _: 0.5) as service:
        driver = SiteDriver(service, "night").start(level(0.7))
        until(lambda: driver.get("/alarms/history"))
        page = visit(driver.address(page="audit"))
        strip = region(page, "Alarm strip")
        expect(strip).to_contain_text("Tank tower is at 0.70 m, below its reserve")
        expect(page).to_have_title(re.compile(r"^\(\d\) NEW ALARM"))
        press(fresh := strip.locator(".fresh", has_text="0.70 m"), "Acknowledge")
        expect(fresh).to_have_count(0)
        page.close()
    with running(sites, {}, tmp_path, listen(0), lambda _: 0.5) as service:
        driver = SiteDriver(service, "night")
        page = visit(driver.address(page="alarms"))
        row = region(page, "Alarms").get_by_role("listitem").filter(has_text="0.70 m")
        expect(row).to_contain_text("Acknowledged by local")
        press(row, "Shelve…")
        press(page.get_by_role("dialog"), "Shelve")
        expect(row).to_contain_text("Shelved by local until 09:")
        expect(region(page, "Alarm strip")).not_to_contain_text("0.70 m")
        press(row, "Unshelve")
        expect(row).to_contain_text("Not acknowledged")
        expect(region(page, "Alarm history")).to_contain_text("Unshelved")
        assert [action for action, *_ in driver.done()] == ["acknowledge", "shelve", "unshelve"]
        page.close()
