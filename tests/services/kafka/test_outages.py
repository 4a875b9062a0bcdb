"""An outage is previewed and sent through an API, and kept by a dispatcher in another process."""

import pytest

from tests.services.kafka.rig import SEND, frame, until
from tests.services.village import at

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("kafka authority")]
SITE, OUTAGE = "/api/v1/sites/ash", {"action": "outage", "asset": "lift"}


def test_an_outage_outlasts_every_process(rig):
    def out(role):
        return role.http.get(f"{SITE}/control").json()["outages"]

    rig.add_sites(["ash"])
    front, dispatcher = rig.serve("api", "twin"), rig.serve("dispatch")
    until(lambda: front.is_ready() and dispatcher.is_ready())
    front.http.post(SEND, content=frame("ash", at(0), {"tower.level": 4}))
    until(lambda: front.http.get(SITE).json()["plan"])
    follows = front.http.post(f"{SITE}/preview", json=OUTAGE, timeout=180).json()["consequences"]
    assert [each["asset"] for each in follows["empty_tanks"]] == ["tower"] and not out(front)
    front.http.post(f"{SITE}/commands", json=OUTAGE).raise_for_status()
    before = until(lambda: out(front))
    front.kill()
    dispatcher.kill()

    again = rig.serve()
    until(again.is_ready)
    assert out(again) == before
    again.http.post(f"{SITE}/commands", json=OUTAGE | {"action": "restore"}).raise_for_status()
    until(lambda: not out(again))
