"""The routes on the embedded host, with its real dispatcher and worker."""

from contextlib import contextmanager

import httpx

from services.api.server import listen
from services.embedded.host import running
from tests.services.embedded.test_live import until
from tests.services.village import message, village

ROUTES = ("why", "trend", "today", "layout")


@contextmanager
def served(folder):
    site = village(control={"mode": "approve-first"}, planning={"time_limit": "30 s"})
    with (
        running([site], {}, folder, listen(0)) as service,
        httpx.Client(base_url=f"{service.url}/api/v1", trust_env=False, timeout=60) as api,
    ):
        yield api, lambda route: api.get(f"/sites/village/{route}")


def test_a_proposal_and_the_day_are_explained_and_outlast_a_restart(tmp_path):
    with served(tmp_path) as (api, get):
        assert [get(route).status_code for route in ROUTES] == [404, 200, 200, 200]
        assert get("today").json()["cost"] is None
        frames = (
            message(s, {"tower.level": 4 + s / 1e4, "lift.status": 1}) for s in (0, 900, 1800)
        )
        api.post("/telemetry", content=b"[" + b",".join(frames) + b"]").raise_for_status()
        until(lambda: get("why?plan=proposal").is_success)
        offer = get("why?plan=proposal").json()
        assert offer["changes"] == ["The plan takes over from local control."]
        assert get("why?plan=other").status_code == 422
        until(lambda: api.get("/attention").json() == {"village": "warning"})
        api.post("/sites/village/commands", json={"action": "approve", "plan": offer["plan"]})
        until(lambda: get("why").json()["plan"] == offer["plan"] and get("today").json()["cost"])
        before = [get(route).json() for route in ROUTES]
    assert before[0]["changes"] == offer["changes"] and before[0]["switches"]
    assert before[1]["levels_m"] == {"tower": [4.0, 4.09, 4.18]}
    assert before[2]["cost"] == 0.5  # half an hour of 10 kW at 0.1
    with served(tmp_path) as (api, get):
        assert [get(route).json() for route in ROUTES] == before
