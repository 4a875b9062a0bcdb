"""The page says when it cannot be trusted, and recovers by itself."""

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from tests.services.console.rig import READINGS, SiteDriver, cable_to, press, region, select_asset

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]


def expect_live(page):
    expect(page.locator(".checks")).to_contain_text("alive")
    expect(page.locator(".banner")).to_be_empty()
    expect(page.locator(".tank .value")).to_have_css("font-style", "normal")
    expect(page.get_by_role("button", name="Re-plan")).to_be_enabled()


@pytest.mark.parametrize("fault", ["cut", "hung"])
def test_a_connection_that_fails(service, visit, fault):
    driver = SiteDriver(service, fault).start()
    with cable_to(service) as cable:
        page = visit(driver.address(cable.url), may_fail=True)
        expect_live(page)
        dialog = select_asset(page, "tower")
        cable.cut() if fault == "cut" else setattr(cable, "state", "hung")
        expect(page.locator(".banner")).to_contain_text("No connection to the service")
        expect(page.locator(".tank .value")).to_have_css("font-style", "italic")
        expect(dialog.get_by_role("button", name="Set reserve")).to_be_disabled()
        expect(page.locator(".attention")).not_to_contain_text("Nothing abnormal")
        driver.send(READINGS | {"tower.level": 4.44}, later=60)
        cable.state = "whole"
        expect(dialog).to_contain_text("4.44 m")
        expect(dialog.get_by_role("button", name="Set reserve")).to_be_enabled()
        press(dialog, "Cancel")
        expect_live(page)
        page.close()


def test_a_dispatcher_that_falls_silent(service, visit, monkeypatch):
    page = visit(SiteDriver(service, "pulse").start().address())
    expect_live(page)
    beat = service.fleet.beat
    with monkeypatch.context() as patch:
        patch.setattr(
            service.fleet, "beat", lambda all: beat([b for b in all if b.site != "pulse"])
        )
        expect(page.locator(".banner")).to_contain_text("heartbeat has stopped")
        expect(page.get_by_role("button", name="Change mode")).to_be_disabled()
        patch.delitem(service.fleet.beats, "pulse")  # as on Kafka, before a dispatcher has joined
        expect(page.locator(".banner")).to_contain_text("No heartbeat from the dispatcher yet")
    expect_live(page)


def test_telemetry_that_stops_and_a_plan_that_grows_old(service, visit, monkeypatch):
    driver = SiteDriver(service, "old-plan").start()
    page, fleet = visit(driver.address()), service.fleet
    expect_live(page)
    with monkeypatch.context() as patch:
        # The site's clock runs on for two hours, in which nothing comes and nothing is planned.
        patch.setattr(fleet, "due", lambda site: None)
        snapshot = fleet.snapshots["old-plan"]
        fleet.snapshots["old-plan"] = replace(snapshot, lead_s=snapshot.lead_s + 7200)
        expect(page.locator(".banner")).to_contain_text("No telemetry for 2 h")
        expect(page.locator(".banner")).to_contain_text("The plan is 2 h")
        expect(region(page, "Plan")).to_contain_text("old")
        expect(page.locator(".tank .value")).to_have_css("font-style", "italic")
        expect(page.get_by_role("button", name="Re-plan")).to_be_disabled()
        expect(page.get_by_role("button", name="Change mode")).to_be_enabled()
    driver.send()
    expect(region(page, "Plan")).to_contain_text("Made at 09:0")
    expect_live(page)


def test_a_plan_is_not_called_old_by_an_interval_that_has_changed(service, visit, monkeypatch):
    """A demo that falls behind plans less often, and plays an hour before the page asks again."""
    driver, fleet = SiteDriver(service, "eased").start(), service.fleet
    page = visit(driver.address())
    expect_live(page)
    page.route("**/outline?*", lambda route: None)  # the answer is still on its way
    monkeypatch.setitem(fleet.sites, "eased", fleet.sites["eased"].with_planning(replan_every=7200))
    monkeypatch.setattr(fleet, "due", lambda site: None)
    driver.send(later=80 * 60)
    expect(page.locator(".checks")).to_contain_text("1 h 2")
    assert page.locator(".banner").inner_text() == ""
    page.close()
