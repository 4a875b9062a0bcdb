"""An override of a pump moves the links that are interlocked with it."""

from pathlib import Path

import pytest
from msgspec.structs import replace

from dispatch.schedule import Schedule, Switch
from dispatch.site.load import load_site
from services.dispatcher.controller_state import ControllerState
from services.dispatcher.orders import issue
from tests.dispatch.riverside import edited
from tests.dispatch.search.test_envelope import BYPASS
from tests.services.room import HOUR, Room
from tests.services.village import at, frame, plan_of

NETWORK = Path(__file__).parents[2] / "dispatch/networks/outage.inp"


@pytest.mark.parametrize(("state", "pump"), [("on", 1), ("off", 0)])
def test_the_bypass_follows_its_overridden_pump(tmp_path, state, pump):
    (tmp_path / "town.inp").write_text(NETWORK.read_text().replace("[END]", BYPASS % 3.1))
    (tmp_path / "town.yaml").write_text(
        "id: village\nnetwork: town.inp\ncontrol: {mode: automatic}"
    )
    room = Room("automatic", load_site(tmp_path / "town.yaml"))
    room.hear(frame(0, {"Tower.level": 2.0}))
    room.turn()
    assert room.command("force", asset="Q", state=state, until=at(HOUR)) == ""
    # The override is ordered at once, and the plan that follows keeps it.
    for _ in range(2):
        for seconds in (0, HOUR / 2):
            ordered = room.ordered(seconds)
            assert (ordered["Q"], ordered["By"]) == (pump, 1 - pump)
        room.turn()
    assert "interlock" not in {each.limit for each in room.memory.plan.violations}


def test_a_booster_starts_a_moment_after_the_pumps_that_feed_it(tmp_path):
    site, rest = edited(tmp_path), [Switch(0, 0)]
    river = [Switch(0, 0), Switch(600, 1), Switch(3000, 0)]
    booster = [Switch(0, 0), Switch(600, 1), Switch(1200, 0), Switch(1800, 1), Switch(3000, 0)]

    def ordered(controller, seconds, kind="order", **switches):
        plan = plan_of(seconds, Schedule({"WellPump": rest} | switches))
        after = issue(site, replace(controller, plan=plan), at(seconds), kind)
        mine = [each for each in after.setpoints if each.asset == "Booster"]
        return after, [((each.at - at(0)).seconds, each.value) for each in mine]

    first, told = ordered(ControllerState(), 0, RiverPump=river, Booster=booster)
    assert told == [(0, 0), (620, 1), (1200, 0), (1800, 1), (3000, 0)]
    assert ordered(first, 0, "advice", RiverPump=river, Booster=booster)[1][1] == (600, 1)
    both = {"RiverPump": [Switch(0, 1)], "Booster": [Switch(0, 1)]}
    assert ordered(first, 300, **both)[1] == [(300, 0), (320, 1)]
    assert ordered(first, 900, **both)[1] == [(900, 1)]  # they run already
