"""The History page and the scales of the tank charts, in a real browser."""

import re
from datetime import timedelta
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.services.console.rig import START, SiteDriver, press, region

pytestmark = pytest.mark.system


def saved(page, where, label):
    with page.expect_download() as download:
        press(where, label)
    return Path(download.value.path()).read_text("utf-8-sig")


def test_any_day_is_drawn_and_exported_with_the_savings(service, visit):
    driver, scans = SiteDriver(service, "past"), {}
    for n in range(2 * 96 + 1):  # from 04:00 on the site's clock; it runs from 04:00 to 10:00
        on, level = float(n % 96 < 24), min(3 + n % 96 / 12, 5 - (n % 96 - 24) / 36)
        readings = {"tower.level": level, "lift.status": on, "lift.power": 10 * on}
        scans[START + timedelta(minutes=15 * n)] = readings
    driver.send_all(scans)
    driver.settle()
    page = visit(driver.address(page="history"))
    day, savings = region(page, "History"), region(page, "Savings")
    expect(day.get_by_label("Day", exact=True)).to_have_value("2026-03-04")
    expect(day).to_contain_text("New plan")
    press(day, "Day before")
    expect(day).to_contain_text(re.compile(r"lift\s*6.0 h"))
    expect(day).to_contain_text("3.00 m to 5.00 m")
    expect(day.locator("rect.ran title")).to_have_text("04:00 to 10:00")
    assert "2026-03-03T10:00:00-03:00,5.0,0,0,0.0,0.3" in saved(page, day, "Export CSV")
    # Two hours at 0.10 and four at 0.30.
    expect(savings.get_by_role("row", name="3 Mar 2026")).to_contain_text("14.00")
    savings.get_by_label("Rows").select_option("month")
    expect(savings.get_by_role("row", name="2 Mar 2026 to 3 Mar 2026")).to_contain_text("28.00")
    assert "28.00 EUR" in saved(page, savings, "Save the report")
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    day.get_by_label("Day", exact=True).fill("2025-01-01")
    expect(day).to_contain_text("No telemetry is kept of this day.")


def test_a_tank_has_a_scale_and_a_reservoir_its_drought_bands(service, visit):
    driver = SiteDriver(service, "dry")
    driver.send({"tower.level": 6, "lift.status": 0})
    levels = region(visit(driver.address()), "Tank levels")
    for words in ("75 % full", "8.00 m", "0.00 m", "alert"):
        expect(levels).to_contain_text(words)
    band, plot = (levels.locator(each).bounding_box() for each in ("rect.drought", "svg.plot"))
    assert band["height"] / plot["height"] == pytest.approx(0.5 / 1.1, abs=0.02)
