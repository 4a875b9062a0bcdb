"""An override of a pump moves the links that are interlocked with it."""

from pathlib import Path

import pytest

from dispatch.site.load import load_site
from tests.dispatch.search.test_envelope import BYPASS
from tests.services.room import HOUR, Room
from tests.services.village import at, frame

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
