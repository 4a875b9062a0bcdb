"""Outages, power limits and previews, from the click to what the service then holds."""

import re

import pytest
from playwright.sync_api import expect

from tests.services.console.rig import READINGS, SiteDriver, press, region, select_asset, until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]


def test_an_outage_is_previewed_and_lasts_until_a_person_ends_it(service, visit):
    driver = SiteDriver(service, "outage").start()
    page, plan = visit(driver.address()), driver.get("/plan")["id"]
    dialog = select_asset(page, "lift")
    dialog.get_by_role("radio", name="Out of service").check()
    dialog.get_by_label("Expected to last").select_option("24")
    expect(dialog).to_contain_text("This is no lockout.")
    # 450 m³ last for 12.5 hours from 07:00, and the other 11.5 hours lack 414 m³.
    follows = region(page, "What will follow")
    expect(follows).to_contain_text(re.compile(r"Tank tower is empty at 19:(29|3\d)"))
    expect(follows).to_contain_text(re.compile(r"Zone homes is short .* by 41\d m³"))
    expect(dialog.locator("footer")).to_contain_text("Customers will go short.")
    assert (driver.get("/plan")["id"], driver.done()) == (plan, [])

    dialog.get_by_label("Expected to last").select_option("1")
    press(dialog, "Take out of service")
    expect(region(page, "Pump runs")).to_contain_text("out of service")
    for _ in range(5):
        driver.send(READINGS, later=840)
    expect(region(page, "Attention")).to_contain_text("stays out until it is put back")
    assert {each["value"] for each in driver.get("/setpoints")} == {0}
    press(page, "Put back lift")
    press(dialog, "Put back in service")
    expect(region(page, "Pump runs")).not_to_contain_text("out of service")
    assert driver.done() == [("outage", "lift", "done"), ("restore", "lift", "done")]


def test_work_is_planned_and_cancelled_and_a_change_of_mode_is_previewed(service, visit):
    driver = SiteDriver(service, "planned").start()
    page = visit(driver.address())
    dialog = page.get_by_role("dialog")
    press(page, "Change mode")
    dialog.get_by_role("radio", name="Approve first").check()
    expect(dialog).to_contain_text("The running plan is dropped.")
    press(dialog, "Cancel")

    page.get_by_role("link", name="Outages").click()
    press(page, "Take out of service…")
    dialog.get_by_label("Kind").select_option("main")
    dialog.get_by_label("Asset").select_option("main")
    dialog.get_by_label("Begins").select_option("time")
    dialog.get_by_label("From (").fill("2026-03-09T08:00")
    press(dialog, "Take out of service")
    expect(page.get_by_role("row").filter(has_text="Main main")).to_contain_text("Planned")
    press(page, "Limit power…")
    dialog.get_by_label("Power (kW)").fill("1,200")
    expect(dialog.get_by_role("button", name="Limit power")).to_be_disabled()
    dialog.get_by_label("Power (kW)").fill("7,5")
    press(dialog, "Limit power")
    expect(page.get_by_role("row").filter(has_text="7.50 kW")).to_contain_text("In force")
    press(page, "Cancel outage main")
    press(dialog, "Cancel outage")
    until(lambda: not driver.get("/control")["outages"])
    assert [action for action, *_ in driver.done()] == ["outage", "power_limit", "cancel"]
