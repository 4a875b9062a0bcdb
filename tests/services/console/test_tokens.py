"""Signing in, and what each role sees."""

import pytest
from playwright.sync_api import expect

from services.api.access import Access
from services.api.server import listen
from services.api.tokens import Caller, Tokens, issue, revoke
from services.embedded.host import running
from tests.services.console.rig import SiteDriver, made_up, press, region, select_asset

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]

KEPT = "[sessionStorage.length, localStorage.length]"


@pytest.fixture(scope="module")
def guarded(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    file, names = folder / "tokens", {"viewer": "wall", "operator": "desk", "ingest": "scada"}
    tokens = {role: issue(file, Caller(name, role)) for role, name in names.items()}
    sites, access = [made_up("village", "approve-first")], Access(tokens=Tokens(file))
    with running(sites, {}, folder / "state", listen(0), access=access) as service:
        SiteDriver(service, "village", tokens["ingest"]).start()
        yield SiteDriver(service, "village", tokens["viewer"]), tokens, file


def sign_in(page, token):
    page.get_by_label("Token", exact=True).fill(token)
    press(page, "Sign in")


def test_a_viewer_has_no_controls_and_can_be_remembered(guarded, visit):
    driver, tokens, _ = guarded
    page = visit(f"{driver.service.url}/", may_fail=True)
    for wrong, words in (("x", "not known"), ("é", "not a token"), (tokens["ingest"], "telemetry")):
        sign_in(page, wrong)
        expect(page.get_by_role("alert")).to_contain_text(words)
        assert page.evaluate(KEPT) == [0, 0]
    page.get_by_label("Remember").check()
    sign_in(page, tokens["viewer"])
    expect(page.locator("main .button")).to_have_text(["Review plan", "−", "+"])
    page.close()
    page = visit(f"{driver.service.url}/")
    press(page, "Review plan")
    expect(page.get_by_role("dialog")).to_contain_text("Proposed")
    expect(page.locator("dialog .content button")).to_have_text(["Close"])
    page.keyboard.press("Escape")
    dialog = select_asset(page, "lift")
    expect(dialog.locator(".content").locator("button, input, select")).to_have_text(["Close"])
    page.keyboard.press("Escape")
    press(page, "Sign out")
    expect(page.get_by_role("button", name="Sign in")).to_be_visible()
    assert page.evaluate(KEPT) == [0, 0]


def test_an_operator_acts_by_name_until_the_token_is_revoked(guarded, visit):
    driver, tokens, file = guarded
    page, asked = visit(driver.address(), may_fail=True), []
    page.on("request", lambda request: asked.append(request.url))
    sign_in(page, tokens["operator"])
    press(page, "Re-plan")
    press(page.get_by_role("dialog"), "Re-plan")
    expect(page.locator(".result")).to_contain_text("new plan")
    assert [each["by"] for each in driver.get("/audit") if each["action"] == "replan"] == ["desk"]
    assert page.evaluate(KEPT) == [1, 0] and not any(tokens["operator"] in url for url in asked)
    page.reload()
    expect(region(page, "Tank levels")).to_contain_text("4.50 m")
    revoke(file, "desk")
    expect(page.get_by_role("alert")).to_contain_text("no longer valid")
    expect(page.locator("body")).not_to_contain_text("4.50 m")
