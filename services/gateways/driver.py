"""Keeps the plant in step with the steering, over one connection.

Nothing is queued: each write is decided just before it is made. The heartbeat follows a round in
which every asset was confirmed, so a PLC that sees it never obeys something left from before.
"""

import asyncio
import logging
import math
import sqlite3
from dataclasses import dataclass
from itertools import count

from services.dispatcher.setpoints import Setpoint
from services.gateways.clock import Clock
from services.gateways.connector import Connector, Link, RefusedError, Status
from services.gateways.health import Health
from services.gateways.state_file import StateFile
from services.gateways.steering import Steering

log = logging.getLogger("clearwell")

LOOK_EVERY_S = 0.1


@dataclass
class Driver:
    connector: Connector
    steering: Steering
    state_file: StateFile
    clock: Clock
    health: Health
    stopping: asyncio.Event

    def __post_init__(self) -> None:
        self._beats, self._idle = count(1), "not begun"
        self._tried: dict[str, Setpoint | None] = {}
        self._given: dict[str, int] = {}
        self._unsure: set[str] = set()  # assets that may hold something wrong

    async def drive(self, link: Link) -> None:
        """Returns when the gateway is stopping and has handed back what it can."""
        due = -math.inf
        try:
            while True:
                is_last, was_idle = self.stopping.is_set(), self._idle
                steers = self._steers()
                if is_due := self.clock.tick() >= due or self._idle != was_idle:
                    due = self.clock.tick() + self.connector.beat_s
                await self._round(link, steers, is_due)
                if is_last:
                    return
                await asyncio.sleep(LOOK_EVERY_S)
        finally:
            self.health.steering.set(0)
            self._idle = "the link was lost"

    async def _round(self, link: Link, steers: bool, is_due: bool) -> None:
        for asset in self.connector.assets:
            order = self._order(asset)
            if not steers and asset not in self.state_file.held:
                self.health.mend("write", asset)
            elif is_due or order != self._tried.get(asset):
                self._tried[asset] = order
                await self._steer(link, asset, order)
        if is_due and steers and not self._idle_because() and not self._unsure:
            await self._beat(link)
        health = self.health
        await link.show(Status(steers, health.faults(), bool(health.faults("write"))))

    def _idle_because(self) -> str:
        if self.stopping.is_set():
            return "the gateway is stopping"
        if not self.connector.assets:
            return "the site file lists no `writes`"
        return self.steering.idle_because(self.clock.tick())

    def _steers(self) -> bool:
        if (idle := self._idle_because()) != self._idle:
            self._idle = idle
            said = f"giving no orders, since {idle}" if idle else "giving orders"
            log.info("%s: %s", self.health.site, said)
            self.health.steering.set(not idle)
        return not idle

    def _order(self, asset: str) -> Setpoint | None:
        if self.stopping.is_set():
            return None
        return self.steering.order(asset, self.clock.now(), self.clock.tick())

    async def _steer(self, link: Link, asset: str, order: Setpoint | None) -> None:
        """An asset that cannot be given its order must not stay on the one before."""
        faults = []
        self._unsure.discard(asset)
        if order:
            try:
                await self._give(link, order)
            except RefusedError as error:
                self.health.writes["refused"].inc()
                faults.append(f"did not take order {order.seq} ({_in_words(order)}): {error}")
        if faults or not order:
            try:
                await self._hand_back(link, asset)
            except RefusedError as error:
                self._unsure.add(asset)
                faults.append(f"cannot be handed back, so the heartbeat stops: {error}")
        if faults:
            self.health.fail("write", asset, f"{asset} {'; it '.join(faults)}")
        else:
            self.health.mend("write", asset)

    async def _give(self, link: Link, order: Setpoint) -> None:
        def still() -> bool:
            latest = self.clock.now() + self.clock.doubt_s
            return self._order(order.asset) == order and latest < order.valid_until.timestamp()

        if not self._note(order.asset, is_held=True):
            raise RefusedError("it could not be noted first")
        if still():
            await link.order(order, still)
        if not still():  # it ran out meanwhile, and the next look will steer the asset
            self._unsure.add(order.asset)
        elif self._given.get(order.asset) != order.seq:
            self._given[order.asset] = order.seq
            self.health.writes["done"].inc()
            about = {"asset": order.asset, "plan": order.plan}
            said = f"{order.asset}: {_in_words(order)} (order {order.seq})"
            log.info("%s: %s", self.health.site, said, extra=about)

    async def _hand_back(self, link: Link, asset: str) -> None:
        is_held = asset in self.state_file.held
        was_ours = asset in self._given or (is_held and not self._tried[asset])
        self._note(asset, is_held)
        await link.hand_back(asset, self.steering.reached.get(asset, 0))
        self._note(asset, is_held=False)
        self._given.pop(asset, None)
        if was_ours:
            self.health.hand_backs.inc()
            log.info("%s: %s is handed back", self.health.site, asset, extra={"asset": asset})

    async def _beat(self, link: Link) -> None:
        try:
            await link.beat(next(self._beats))
        except RefusedError as error:
            self.health.fail("write", "", f"the heartbeat is refused: {error}")
        else:
            self.health.heartbeats.inc()
            self.health.mend("write", "")

    def _note(self, asset: str, is_held: bool) -> bool:
        try:
            self.state_file.note(asset, self.steering.reached.get(asset, 0), is_held)
        except sqlite3.Error as error:
            self.health.fail("state", asset, f"{self.state_file.file} cannot be written: {error}")
            return False
        self.health.mend("state", asset)
        return True


def _in_words(order: Setpoint) -> str:
    setting = "" if order.setting is None else f" at {order.setting:g}"
    if order.action == "valve":
        return f"open{setting}" if order.value else "shut"
    return f"{order.action} {order.value:g}{f' {order.unit}' * (order.action == 'flow')}{setting}"
