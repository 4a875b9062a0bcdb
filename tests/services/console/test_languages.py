"""The console in each language and in US units, in a real browser."""

import re
from datetime import timedelta

import pytest
from playwright.sync_api import expect

from dispatch.language.messages import catalogue
from dispatch.language.readers import LOCALES
from services.api.server import listen
from services.embedded.host import running
from tests.services.console.rig import START, SiteDriver, made_up, press, region, select_asset

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]

NAMES = {"tower": "Alto da Sé <i>", "lift": "Elevatória {count}", "homes": "Centro"}
SCADA = {
    "tags": {
        "LT101": {"measures": "tower.level", "node": "ns=2;s=LT101"},
        "XS102": {"measures": "lift.status", "modbus": {"coil": 7}},
        "JT103": "lift.power",
    },
    "gateways": {"sql": {"url": "sqlite:///h.db", "table": "scans", "timezone": "UTC"}},
}
# What each page shows once its data have come.
PAGES = {
    "overview": ".why .summary",
    "advice": ".advice tbody tr",
    "alarms": ".stacking tbody tr",
    "history": ".day .tank",
    "pumps": ".pump-card",
    "outages": ".maintenance tbody tr",
    "model": ".model-health tbody tr",
    "sensors": ".sensors tbody tr",
    "gateways": ".gateway",
    "audit": ".audit tbody tr",
    "sites": ".card",
}
# What opens each dialog.
DIALOGS = [
    ("overview", "button.row"),
    ("overview", "button.tank"),
    ("overview", ".tile.mode button"),
    ("overview", ".tile.plan button >> nth=0"),
    ("overview", ".tile.plan button >> nth=1"),
    ("alarms", ".alarm-list li button >> nth=-1"),
    ("outages", ".maintenance header button >> nth=0"),
    ("outages", ".maintenance header button >> nth=1"),
]
TEXTS = """() => {
  const root = document.getElementById('console');
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT);
  const texts = [];
  while (walker.nextNode()) texts.push(walker.currentNode.data.trim());
  for (const name of ['title', 'aria-label', 'placeholder'])
    texts.push(...[...document.querySelectorAll(`[${name}]`)].map((e) => e.getAttribute(name)));
  return texts;
}"""

CUT_OFF = """[document.documentElement, ...document.querySelectorAll(
    'section, header, dialog, .content, .scroller, .name, .button,'
    + '.tile *, .top *, .strip *, .label')]
  .filter((e) => e.clientWidth && e.scrollWidth > e.clientWidth + 1)
  .map((e) => `${e.tagName}.${e.className} ${e.textContent.slice(0, 30)}`)"""
ENGLISH = re.compile(r"\b(the|is|and|of|with|from|until|by|at|to|pump|tank|Mon|Tue)\b", re.I)


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    sites = [
        made_up("vila", names=NAMES, **SCADA),
        made_up("stated", language="es"),
        made_up("feet", units="us"),
    ]
    with running(sites, {}, tmp_path_factory.mktemp("state"), listen(0)) as service:
        yield service


@pytest.fixture(scope="module")
def troubled(service):
    """A site with alarms, an operator's reserve, a planned outage and several plans."""
    driver = SiteDriver(service, "vila")
    scan = {"LT101": 1.25, "XS102": 1, "JT103": 10.5, "lift.flow": {"value": 0, "quality": "bad"}}
    driver.send_all({START + timedelta(minutes=15 * n): scan for n in range(3)})
    driver.settle()
    driver.command(action="reserve", asset="tower", level_m=3.5, note="incêndio")
    later = {"from": START + timedelta(hours=20), "until": START + timedelta(hours=22)}
    driver.command(action="outage", asset="lift", **{k: t.isoformat() for k, t in later.items()})
    driver.settle()
    return driver


def show(page, name):
    page.locator(
        "nav a[href*='site=vila']" + ("" if name == "overview" else f"[href$={name}]")
    ).first.click()
    expect(page.locator(PAGES[name]).first).to_be_visible()


@pytest.mark.parametrize("language", ["es", "pt"])
def test_each_page_and_dialog_is_translated_and_whole(troubled, visit, language):
    messages = catalogue("console", LOCALES[language])
    untranslated = messages.keys() - {form for forms in messages.values() for form in forms}
    page = visit(troubled.address())
    page.get_by_label("Language").select_option(language)
    expect(page.locator(".translated")).to_be_visible()

    def faults():
        found = [t for t in page.evaluate(TEXTS) if t in untranslated or ENGLISH.search(t)]
        for width, height in (390, 844), (1920, 1080), (1366, 768):
            page.set_viewport_size({"width": width, "height": height})
            found += page.evaluate(CUT_OFF)
        return found

    found = {}
    for name in PAGES:
        show(page, name)
        found[name] = faults()
    for name, opener in DIALOGS:
        show(page, name)
        page.locator(opener).click()
        expect(page.get_by_role("dialog").locator("footer")).to_be_visible()
        found[opener] = faults()
        page.keyboard.press("Escape")
    assert {name: each for name, each in found.items() if each} == {}


def test_names_tags_and_numbers_are_shown_as_people_know_them(troubled, visit):
    page = visit(troubled.address())
    expect(region(page, "Alarm strip")).to_contain_text("Tank Alto da Sé <i> is at 1.25 m")
    page.get_by_label("Language").select_option("pt")
    expect(region(page, "Barra de alarmes")).to_contain_text(
        "O reservatório Alto da Sé <i> está em 1,25 m, abaixo da reserva de 3,50 m."
    )
    expect(page.locator(".clock")).to_contain_text("seg. 2 de mar.")
    expect(select_asset(page, NAMES["lift"])).to_contain_text("Bomba Elevatória {count}")
    page.keyboard.press("Escape")
    show(page, "sensors")
    for point, tag in (
        ("level", "OPC UA ns=2;s=LT101"),
        ("status", "Modbus coil 7"),
        ("power", "SQL scans: JT103"),
    ):
        expect(page.get_by_role("row").filter(has_text=f".{point}")).to_contain_text(tag)
    assert "Tank tower is at 1.25 m" in troubled.get("/attention")[0]["message"]


def test_the_language_is_the_operators_or_the_sites_or_the_browsers(service, browser):
    with browser.new_context(locale="pt-PT") as context:
        page = context.new_page()
        page.goto(SiteDriver(service, "feet").address())
        expect(page.locator("html")).to_have_attribute("lang", "pt-BR")
        page.goto(SiteDriver(service, "stated").address())
        expect(region(page, "Plan")).to_contain_text("Aún no hay plan")
        expect(page.locator("html")).to_have_attribute("lang", "es")
        page.get_by_label("Idioma").select_option("en")
        page.reload()
        expect(region(page, "Plan")).to_contain_text("No plan yet")
        expect(page.locator(".translated")).to_have_count(0)


def test_us_units_are_shown_and_typed_but_never_sent(service, visit):
    driver = SiteDriver(service, "feet").start(
        {"tower.level": 3.048, "lift.status": 1, "lift.flow": 18.927}
    )
    page = visit(driver.address())
    expect(region(page, "Tank levels")).to_contain_text(re.compile("10.00 ft.*26.25 ft"))
    expect(region(page, "Schematic")).to_contain_text(re.compile("Levels in feet.*10.0"))
    dialog = select_asset(page, "tower")
    dialog.get_by_label("Reserve (ft)").fill("12.5")
    press(dialog, "Set reserve")
    expect(region(page, "Attention")).to_contain_text("10 ft, below its reserve of 12.5 ft")
    assert driver.get("/control")["reserves"][0]["level_m"] == 3.81
    assert not re.search(r"\d (m|m³|L/s)\b", page.locator("main").text_content())
    page.get_by_role("link", name="Sensors").click()
    expect(page.get_by_role("row").filter(has_text="lift.flow")).to_contain_text("300.0 gpm")
