"""Each mode in closed loop, with a plant that obeys only orders.

From 4 m at midnight, the plan runs the pump on cheap power. The level rule would wait for 3 m.
"""

from types import SimpleNamespace

import pytest

from dispatch.state import State
from services.simulator.link import run_against_service
from services.simulator.plant import SimulatedPlant
from tests.services.room import HOUR, Room
from tests.services.village import START, at


class Loop(Room):
    def __init__(self, mode, orders_only=True):
        super().__init__(mode)
        self.plant = SimulatedPlant(
            self.site, State.initial(self.site, START), orders_only=orders_only
        )
        self.hear(self.plant.first_frame)

    def play(self, seconds):
        """How far the level has moved."""
        before = self.plant.state.levels["tower"]
        for _ in range(round(seconds) // 600):
            self.turn()
            self.plant.receive(self.memory.setpoints)
            for frame in self.plant.advance(600)[1]:
                self.hear(frame)
        return self.plant.state.levels["tower"] - before


RISES, FALLS = pytest.approx(0.18, abs=0.06), pytest.approx(-0.18, abs=0.06)


def test_advice_moves_only_a_plant_that_chooses_to_take_it():
    assert Loop("advisory").play(HOUR / 2) == FALLS
    assert Loop("advisory", orders_only=False).play(HOUR / 2) == RISES


def test_approve_first_moves_the_plant_only_once_a_plan_is_approved():
    loop = Loop("approve-first")
    assert loop.play(HOUR / 2) == FALLS
    loop.approve()
    assert loop.play(HOUR / 2) == RISES


def test_automatic_steers_gives_way_to_an_override_and_hands_back():
    loop = Loop("automatic")
    assert loop.play(HOUR / 2) == RISES
    loop.command("force", asset="lift", state="off", until=at(HOUR))
    assert (loop.play(HOUR / 2), loop.play(HOUR / 2)) == (FALLS, RISES)
    assert not loop.memory.faults and not loop.memory.overrides

    loop.play(3 * HOUR)
    assert loop.plant.state.levels["tower"] > 5 and loop.plant.state.running("lift")
    loop.command("mode", mode="advisory")
    assert loop.play(HOUR / 2) == FALLS, "its rule stops the pump above 5 m"


def test_the_plant_drops_its_orders_when_the_heartbeat_stops_and_waits_for_no_plan():
    loop = Loop("automatic")
    loop.command("force", asset="lift", state="off", until=at(9 * HOUR))
    heartbeat = SimpleNamespace(beat=1, alive=True, seq=loop.memory.seq)
    link = SimpleNamespace(
        brief=lambda: SimpleNamespace(planning=not heartbeat.alive),
        heartbeat=lambda: heartbeat,
        setpoints=lambda: loop.memory.setpoints,
        send=lambda frames: None,
    )
    loop.plant = plant = SimulatedPlant(loop.site, State(START, {"tower": 3.05}))
    running = []
    for _ in run_against_service(plant, link, 1800, HOUR, speed=1e9):
        running.append(plant.state.running("lift"))
        heartbeat.alive = False
    assert running == [0, 1]
