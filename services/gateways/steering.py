"""What each asset must be told at this moment. It is pure: both clocks are arguments."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime

from services.api.views import Heartbeat
from services.dispatcher.setpoints import Setpoint, in_force


class Steering:
    """`now` is the site's clock in Unix seconds, and `tick` is monotonic."""

    def __init__(self, reached: Mapping[str, int]) -> None:
        # Of each asset, the highest seq that has come due. Nothing lower is ever given again.
        self.reached = dict(reached)
        self.newest = 0
        self._known: dict[str, dict[int, Setpoint]] = {}
        self._heartbeat: Heartbeat | None = None
        self._until = -math.inf

    def receive(self, setpoints: Iterable[Setpoint]) -> None:
        """They may come late, twice and in any order."""
        for each in setpoints:
            if each.seq >= self.reached.get(each.asset, 0):
                self._known.setdefault(each.asset, {})[each.seq] = each
                self.newest = max(self.newest, each.seq)

    def follow(self, running: Sequence[Setpoint], tick: float) -> bool:
        """Take all the setpoints of the running plan. False if it is older than one seen before."""
        seen = max([*self.reached.values(), self.newest if tick < self._until else 0])
        newest = max((each.seq for each in running), default=seen)
        if newest < seen:
            return False
        # A plan that was missed may have released the assets that this one leaves out.
        steered = {each.asset for each in running} if tick < self._until else set()
        self._known = {
            asset: {seq: each for seq, each in known.items() if seq >= self.reached.get(asset, 0)}
            for asset, known in self._known.items()
            if asset in steered
        }
        self.receive(running)
        self.newest = newest
        return True

    def hear(self, heartbeat: Heartbeat, tick: float) -> None:
        """A beat that is only repeated says nothing for the dispatcher."""
        if self._heartbeat is None or heartbeat.beat != self._heartbeat.beat:
            self._until = tick + heartbeat.lasts_s
        self._heartbeat = heartbeat

    def idle_because(self, tick: float) -> str:
        """Why no order may be given now, or nothing."""
        if self._heartbeat is None:
            return "the dispatcher has not been heard yet"
        if self._heartbeat.mode == "advisory":
            return "the site is in advisory mode"
        if not self._heartbeat.alive or tick >= self._until:
            return "the dispatcher's heartbeat has stopped"
        return ""

    def order(self, asset: str, now: float, tick: float) -> Setpoint | None:
        """None means that the asset follows its own controls."""
        if self.idle_because(tick):
            return None
        moment, reached = datetime.fromtimestamp(now, UTC), self.reached.get(asset, 0)
        known = [each for each in self._known.get(asset, {}).values() if each.seq >= reached]
        due = [
            each.seq for each in known if each.at <= moment and (reached or each.kind == "order")
        ]
        if due:
            self.reached[asset] = max(due)
        found = in_force(known, moment).get(asset)
        return found if found and found.kind == "order" else None
