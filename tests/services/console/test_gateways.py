"""The page of the gateways, and their alarms."""

import pytest
from playwright.sync_api import expect

from services.api.server import listen
from services.embedded.host import running
from tests.services.console.rig import SiteDriver, made_up, region

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("console")]

GATEWAYS = {
    "sql": {"url": "postgresql://historian.example/scada", "table": "history"},
    "folder": {"path": "drop", "readings": "*.csv"},
}


def test_faults_are_shown_and_alarmed_even_before_any_telemetry(visit, tmp_path):
    def report(protocol, address, *faults, **more):
        listed = [dict(zip(("kind", "subject", "message"), f, strict=True)) for f in faults]
        body = {"protocol": protocol, "address": address, "linked": True, "faults": listed} | more
        driver.client.post("/sites/village/gateways", json=body).raise_for_status()

    with running([made_up("village", gateways=GATEWAYS)], {}, tmp_path, listen(0)) as service:
        driver = SiteDriver(service, "village")
        page = visit(driver.address(), may_fail=True)
        page.get_by_role("link", name="Gateways").click()
        expect(region(page, "SQL gateway")).to_contain_text("It has never reported.")
        report("folder", "drop", ("file", "<b>.csv", "drop/<b>.csv:3: has 3 cells in a table of 2"))
        faults = [
            ("write", "lift", "lift did not take order 4 (run 1): cannot write coil 0"),
            ("tag", "LT-101", "the tag 'LT-101' cannot be read from holding 100"),
            ("buffer", "", "readings come faster than the service takes them"),
        ]
        report("modbus", "tcp://plc.example:502", *faults, buffered=61000, dropped=12)
        expect(region(page, "Folder gateway")).to_contain_text("The file <b>.csv cannot be used.")
        for words in ("the order for lift.", "LT-101 cannot be read.", "buffer holds 61,000."):
            expect(region(page, "Modbus gateway")).to_contain_text(words)
        expect(page.get_by_role("link", name="Gateways")).to_contain_text("2")
        report("folder", "drop")
        expect(region(page, "Folder gateway")).to_contain_text("It reads from drop.")
        page.goto(driver.address(page="alarms"))
        expect(page.locator("main")).to_contain_text("Modbus gateway cannot read the tag LT-101.")
        page.close()
