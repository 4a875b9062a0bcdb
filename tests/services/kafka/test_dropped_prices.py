"""A folder gateway's prices and faults reach a dispatcher that runs on Kafka."""

import asyncio

import pytest

from services.gateways import process
from tests.services.gateways.test_folder import prices_reach_the_dispatcher, site_file
from tests.services.kafka.rig import until

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("kafka authority")]
SITE = "/api/v1/sites/village"


def test_dropped_prices_make_a_new_plan_and_outlast_the_service(rig, tmp_path, monkeypatch):
    def get(route):
        return rig.roles[-1].http.get(SITE + route).json()

    async def restart():
        until(lambda: get("/gateways")[0]["status"] == "stopped")
        rig.roles[-1].kill()
        until((again := rig.serve()).is_ready)
        return lambda: again.http.post(f"{SITE}/commands", json={"action": "replan"})

    monkeypatch.setattr(process, "LAST_SEND_S", 60)
    rig.files.append(site_file(tmp_path))
    until((first := rig.serve()).is_ready)
    asyncio.run(prices_reach_the_dispatcher(tmp_path, str(first.http.base_url), get, restart))
