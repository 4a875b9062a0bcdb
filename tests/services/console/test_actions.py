"""Each action, from the click to what the service then holds."""

import csv
import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from tests.services.console.rig import READINGS, SiteDriver, press, region, select_asset, until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]


def test_a_pump_is_forced_until_a_time_on_the_sites_clock_and_released(service, visit):
    driver = SiteDriver(service, "force").start()
    page = visit(driver.address())
    expect(page.locator(".clock")).to_contain_text(re.compile(r"12:4\d.*Mon 2 Mar.*Kat"))
    dialog = select_asset(page, "lift")
    expect(dialog.get_by_role("button", name="Force")).to_be_disabled()
    dialog.get_by_role("radio", name=re.compile("^Off")).check()
    dialog.get_by_label("How long").select_option("time")
    dialog.get_by_label("Until (").fill("2026-03-02T12:00")
    expect(dialog).to_contain_text("That time has passed")
    expect(dialog.get_by_role("button", name="Force off")).to_be_disabled()
    dialog.get_by_label("Until (").fill("2026-03-02T15:45")
    dialog.get_by_label("Note").fill("new seal")
    press(dialog, "Force off")
    expect(page.locator(".result")).to_contain_text("lift is forced off until 15:45")
    (held,) = driver.get("/control")["overrides"]
    assert (held["state"], held["note"], held["by"]) == ("off", "new seal", "local")
    assert datetime.fromisoformat(held["until"]) == datetime(2026, 3, 2, 10, tzinfo=UTC)

    for state in ("On", "Off"):
        select_asset(page, "lift").get_by_role("radio", name=re.compile(f"^{state}")).check()
        press(dialog, f"Force {state.lower()}")
        expect(region(page, "Pump runs")).to_contain_text(f"forced {state.lower()}")
        (held,) = driver.get("/control")["overrides"]
        left = datetime.fromisoformat(held["until"]) - driver.now()
        assert held["state"] == state.lower() and abs(left / timedelta(hours=2) - 1) < 0.05

    press(page, "Remove override lift")
    press(dialog, "Remove override")
    expect(region(page, "Pump runs")).not_to_contain_text("forced")
    assert driver.done() == [*[("force", "lift", "done")] * 3, ("lift", "lift", "done")]


def test_one_pump_of_a_station_is_taken_out(service, visit):
    driver = SiteDriver(service, "station").start()
    page = visit(driver.address())
    dialog = select_asset(page, "lift")
    dialog.get_by_role("radio", name="Out of service").check()
    dialog.get_by_label("Pumps out").select_option(label="1 of 3")
    press(dialog, "Take out of service")
    expect(region(page, "Attention")).to_contain_text("Pumps left in service: 2")
    assert [(e["asset"], e["running"]) for e in driver.get("/control")["outages"]] == [("lift", 2)]


def test_a_reserve_is_set_and_the_audit_trail_shows_and_exports_it(service, visit):
    driver = SiteDriver(service, "reserve").start()
    page = visit(driver.address())
    dialog = select_asset(page, "tower")
    for wrong in ("8", "2 m", "", "1e0"):
        dialog.get_by_label("Reserve (m)").fill(wrong)
        expect(dialog.get_by_role("button", name="Set reserve")).to_be_disabled()
    dialog.get_by_label("Reserve (m)").fill("2,5")
    dialog.get_by_label("Note").fill("fire risk")
    press(dialog, "Set reserve")
    expect(region(page, "Tank levels")).to_contain_text("reserve 2.50 m")
    assert [(e["level_m"], e["until"]) for e in driver.get("/control")["reserves"]] == [(2.5, None)]
    page.get_by_role("link", name="Audit").click()
    expect(page.get_by_role("row").filter(has_text="fire risk")).to_contain_text("local")
    with page.expect_download() as saving:
        press(page, "Export CSV")
    rows = csv.DictReader(saving.value.path().read_text("utf-8-sig").splitlines())
    assert ("reserve", "fire risk") in [(row["action"], row["note"]) for row in rows]


def test_the_mode_is_changed_and_a_new_plan_asked_for(service, visit):
    driver = SiteDriver(service, "mode").start()
    page = visit(driver.address())
    dialog, first = page.get_by_role("dialog"), driver.get("/plan")["id"]
    press(page, "Re-plan")
    press(dialog, "Cancel")
    assert driver.done() == []
    press(page, "Re-plan")
    press(dialog, "Re-plan")
    until(lambda: driver.get("/plan")["id"] != first)
    press(page, "Change mode")
    dialog.get_by_role("radio", name="Advisory").check()
    press(dialog, "Change mode")
    expect(region(page, "Mode")).to_contain_text("Advisory")
    assert driver.get("/control")["mode"] == "advisory"
    assert driver.done() == [("replan", "", "done"), ("mode", "", "done")]


def test_a_pump_that_tripped_is_put_back_in_service(service, visit):
    driver = SiteDriver(service, "restore").start({"tower.level": 0.9, "lift.status": 1})
    driver.send({"tower.level": 0.9, "lift.status": 1}, later=300)
    driver.send({"tower.level": 0.9, "lift.status": 0}, later=60)
    page = visit(driver.address())
    expect(region(page, "Pump runs")).to_contain_text("failed")
    expect(region(page, "Attention").get_by_role("img", name="Alarm").first).to_be_visible()
    press(page, "Restore lift")
    press(page.get_by_role("dialog"), "Put back in service")
    expect(region(page, "Pump runs")).not_to_contain_text("failed")
    assert driver.done() == [("restore", "lift", "done")]


def test_a_sensor_that_is_ruled_out_is_trusted_again(service, visit):
    driver = SiteDriver(service, "trust").start({"tower.level": 2, "lift.status": 0})
    driver.send({"tower.level": 7, "lift.status": 0}, later=60)
    page = visit(driver.address())
    expect(region(page, "Attention")).to_contain_text("which the water balance rules out")
    press(page, "Trust tower")
    press(page.get_by_role("dialog"), "Trust the sensor")
    expect(region(page, "Attention")).not_to_contain_text("rules out")
    assert driver.done() == [("restore", "tower", "done")]


def test_a_plan_is_rejected_and_the_next_approved(service, visit):
    driver = SiteDriver(service, "approve").start()
    page = visit(driver.address())
    dialog = page.get_by_role("dialog")
    press(page, "Review plan")
    press(dialog, "Reject")
    expect(region(page, "Mode")).not_to_contain_text("Approval needed")
    assert all(each["action"] == "release" for each in driver.get("/setpoints"))
    driver.command(action="replan")
    press(page, "Review plan")
    proposal = driver.get("/proposal")
    shown = dialog.get_by_role("row", name="Cost").get_by_role("cell").last.inner_text()
    assert float(shown.removesuffix(" EUR")) == pytest.approx(proposal["cost"], abs=0.5)
    press(dialog, "Approve")
    expect(region(page, "Plan")).to_contain_text("Verified")
    assert ("run", "order") in {(each["action"], each["kind"]) for each in driver.get("/setpoints")}
    approvals = [e["plan"] for e in driver.get("/audit") if e["action"] == "approve"]
    assert approvals == [proposal["id"]]


def test_only_the_plan_on_view_can_be_approved(service, visit):
    driver = SiteDriver(service, "superseded").start()
    page = visit(driver.address(), may_fail=True)
    dialog, first = page.get_by_role("dialog"), driver.get("/proposal")["id"]
    press(page, "Review plan")

    def overtake(route):
        driver.command(action="reserve", asset="tower", level_m=3)
        until(lambda: driver.get("/control")["proposal"])
        route.continue_()

    page.route("**/commands?*", overtake, times=1)
    press(dialog, "Approve")
    expect(dialog).to_contain_text(f"Refused: plan {first} is superseded")
    expect(dialog).to_contain_text("A newer plan has superseded this one")
    expect(dialog.get_by_role("button", name="Approve")).to_be_disabled()
    assert all(each["action"] == "release" for each in driver.get("/setpoints"))
    second = driver.get("/proposal")["id"]
    press(dialog, "Show the newer plan")
    press(dialog, "Approve")
    expect(page.locator(".result")).to_contain_text("The approved plan is now running")
    approvals = [
        (e["plan"], e["outcome"]) for e in driver.get("/audit") if e["action"] == "approve"
    ]
    assert approvals == [(first, "refused"), (second, "done")]


def test_an_approved_plan_that_fails_its_last_replay_is_not_ordered(service, visit, monkeypatch):
    driver = SiteDriver(service, "lapsed").start()
    page = visit(driver.address())
    press(page, "Review plan")
    with monkeypatch.context() as patch:
        # The pump trips, and the approval comes before the dispatcher has looked.
        patch.setattr(service.fleet, "due", lambda site: None)
        driver.send({"tower.level": 4.5, "lift.status": 0, "lift.fault": 1}, later=5)
        press(page.get_by_role("dialog"), "Approve")
        expect(page.locator(".result")).to_contain_text("It is being checked")
    expect(page.locator(".result")).to_contain_text("The approved plan was not ordered: it ")
    expect(page.locator(".result")).to_contain_text("lift")
    assert all(each["action"] == "release" for each in driver.get("/setpoints"))


def test_a_what_if_is_shown_beside_the_plan_and_changes_nothing(service, visit):
    driver = SiteDriver(service, "what-if").start()
    page = visit(driver.address())
    dialog, before = page.get_by_role("dialog"), driver.get("/setpoints")
    press(page, "What if…")
    dialog.get_by_label("Demand").fill("150")
    press(dialog, "Add a pump")
    dialog.get_by_label("How long").select_option("72")
    press(dialog, "Try it")
    expect(dialog).to_contain_text("What-if, not published")
    expect(dialog).to_contain_text("demand at 150 % of the forecast; lift out of service until")
    expect(dialog.get_by_role("row", name="Energy").get_by_role("cell").last).to_have_text("0 kWh")
    expect(dialog.get_by_role("row", name="Status")).to_have_text(
        re.compile("Verified.*Limits broken")
    )
    assert driver.get("/setpoints") == before and driver.get("/control")["overrides"] == []


def test_a_command_whose_answer_was_lost_counts_once(service, visit):
    driver = SiteDriver(service, "unanswered").start()
    page = visit(driver.address(), may_fail=True)
    page.route("**/commands?*", lambda route: (route.fetch(), route.abort()), times=1)
    dialog = page.get_by_role("dialog")
    press(page, "Re-plan")
    press(dialog, "Re-plan")
    expect(dialog).to_contain_text("The command may not have arrived")
    press(dialog, "Re-plan")
    expect(dialog).to_have_count(0)
    assert driver.done() == [("replan", "", "done")]


def test_a_half_filled_dialog_outlasts_new_plans_and_frames(service, visit):
    driver = SiteDriver(service, "steady").start()
    page = visit(driver.address())
    dialog = select_asset(page, "tower")
    page.evaluate("for (const each of document.querySelectorAll('section, input')) each.old = true")
    dialog.get_by_label("Reserve (m)").fill("3.")
    for level in (4.3, 4.1):
        driver.send(READINGS | {"tower.level": level}, later=3600)
        driver.settle()
        expect(dialog).to_contain_text(f"{level:.2f} m")
    expect(region(page, "Plan")).to_contain_text("Made at 09:0")
    page.keyboard.type("25")
    expect(dialog).to_contain_text("above 3.25 m")
    kept = "[...document.querySelectorAll('section:not(.preview), input')].every((e) => e.old)"
    assert page.evaluate(kept)


def test_a_pump_is_forced_by_keyboard_alone(service, visit):
    driver = SiteDriver(service, "keys").start()
    page = visit(driver.address())
    row = region(page, "Pump runs").get_by_role("button", name="lift")
    row.wait_for()
    until(lambda: page.keyboard.press("Tab") or row.evaluate("(e) => e === document.activeElement"))
    for key in ("Enter", "Escape"):
        page.keyboard.press(key)
    expect(row).to_be_focused()
    # Enter in a field must not send: only the button that names the action does.
    for key in ("Enter", "Tab", "ArrowDown", "Enter", "Tab", "Tab", "Enter", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(row).to_contain_text("forced off")
    expect(row).to_be_focused()
    assert driver.done() == [("force", "lift", "done")]
