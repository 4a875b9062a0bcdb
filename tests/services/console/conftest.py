import pytest
from playwright.sync_api import expect, sync_playwright

from services.api.server import listen
from services.embedded.host import running
from tests.services.console.rig import PATIENCE_S, QUIET
from tests.services.console.sites import SITES

expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture(scope="module")
def browser(program):
    """Playwright keeps an event loop running in this thread, so it must not outlast a module."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=QUIET)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    """Each test has a site of its own in it."""
    with running(SITES, {}, tmp_path_factory.mktemp("state"), listen(0)) as service:
        yield service


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if it logs an error, or asks anything of another origin."""
    context = browser.new_context(
        viewport={"width": 1920, "height": 1080}, timezone_id="Pacific/Auckland"
    )
    context.set_default_timeout(1000 * PATIENCE_S)
    origins, asked, errors = set(), [], []

    def open_page(url, may_fail=False):
        def logged(message):
            is_expected = may_fail and message.text.startswith("Failed to load resource")
            if message.type == "error" and not is_expected:
                errors.append(message.text)

        page = context.new_page()
        page.on("console", logged)
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda request: asked.append(request.url.removeprefix("blob:")))
        origins.add(url.partition("#")[0])
        page.goto(url)
        return page

    yield open_page
    context.close()
    assert errors == []
    assert [url for url in asked if not url.startswith(tuple(origins))] == []
