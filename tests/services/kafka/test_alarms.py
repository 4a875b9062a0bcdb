"""Alarms are kept by the dispatcher, and answered through an API in another process."""

import pytest

from tests.services.kafka.rig import SEND, frame, until
from tests.services.village import at

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("kafka authority")]
SITE, LOW = "/api/v1/sites/ash", "below_reserve:tower"


def test_an_acknowledgement_outlasts_every_process(rig):
    def stored(role):
        history = role.http.get(f"{SITE}/alarms/history").json()
        return [each["event"] for each in history if each["alarm"] == LOW]

    def low(role):
        return next(a for a in role.http.get(f"{SITE}/alarms").json() if a["id"] == LOW)

    rig.add_sites(["ash"])
    front, dispatcher = rig.serve("api", "twin"), rig.serve("dispatch")
    until(lambda: front.is_ready() and dispatcher.is_ready())
    front.http.post(SEND, content=frame("ash", at(0), {"tower.level": 0.7}))
    until(lambda: stored(front))
    for alarm, status in (("overflow:tower", 409), (LOW, 202)):
        command = {"action": "acknowledge", "alarm": alarm}
        assert front.http.post(f"{SITE}/commands", json=command).status_code == status
    before = until(lambda: (alarm := low(front))["acknowledged"] and alarm)
    front.kill()
    dispatcher.kill()

    again = rig.serve()
    until(again.is_ready)
    assert low(again) == before
    again.http.post(SEND, content=frame("ash", at(1700), {"tower.level": 0.3}))
    until(lambda: stored(again) == ["raised", "acknowledged", "worsened"])


def test_the_horn_can_be_silenced_while_the_dispatcher_is_dead(rig):
    def lost():
        return [a for a in front.http.get(f"{SITE}/alarms").json() if a["id"] == "no_heartbeat"]

    rig.add_sites(["ash"])
    front = rig.serve("api", "twin")
    until(front.is_ready)
    front.http.post(SEND, content=frame("ash", at(0), {"tower.level": 4}))
    [before] = until(lost)
    command = {"action": "acknowledge", "alarm": "no_heartbeat"}
    assert front.http.post(f"{SITE}/commands", json=command).status_code == 202
    assert [(each["acknowledged"], each["raised"]) for each in lost()] == [(True, before["raised"])]
