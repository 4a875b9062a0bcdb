import pytest

from services.gateways import buffer, orders, process, reports, uplink
from tests.services.gateways.broker import Broker


@pytest.fixture
def broker(program, tmp_path):
    """It is not yet started."""
    yield (made := Broker(program("mosquitto"), tmp_path))
    made.kill()


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    """A gateway inside the test's own process waits less."""
    for name in ("POLL_EVERY_S", "SEND_EVERY_S", "RESEND_AFTER_S"):
        monkeypatch.setattr(uplink, name, 0.03)
    monkeypatch.setattr(reports, "REPORT_PAUSE_S", 0.05)
    monkeypatch.setattr(buffer, "SAVE_EVERY_S", 0.05)
    monkeypatch.setattr(orders, "ORDER_SCAN_S", 0.01)
    monkeypatch.setattr(process, "LAST_SEND_S", 60)  # and is patient with a slow machine
    monkeypatch.setattr(process, "FIRST_WAIT_S", 0.05)
    monkeypatch.setattr(process, "LONGEST_WAIT_S", 0.5)
    for name in ("OPCUA_PASSWORD", "MQTT_PASSWORD", "SQL_PASSWORD", "TOKEN"):
        monkeypatch.delenv(f"CLEARWELL_{name}", raising=False)
