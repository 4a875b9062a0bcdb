"""The plant's end of the setpoints: what each asset is told at each moment."""

from collections.abc import Iterable
from datetime import datetime

from dispatch.schedule import FlowOrder, Schedule, Switch
from services.dispatcher.setpoints import Setpoint, as_order, in_force


class Controls:
    """Setpoints may come twice or in any order. With no heartbeat, none is obeyed."""

    def __init__(self, orders_only: bool = False) -> None:
        self.is_heeding, self._orders_only = True, orders_only
        self._setpoints: dict[int, Setpoint] = {}
        self._stopped: dict[str, int] = {}

    def receive(self, setpoints: Iterable[Setpoint], now: datetime) -> None:
        known = self._setpoints | {
            each.seq: each for each in setpoints if each.kind == "order" or not self._orders_only
        }
        newest = {each.asset: seq for seq, each in sorted(known.items()) if each.at <= now}
        self._setpoints = {n: each for n, each in known.items() if n >= newest.get(each.asset, 0)}

    def orders(self, now: datetime) -> Schedule:
        """What holds from `now` until the next change."""
        told = {
            asset: Switch(0, 0) if self._stopped.get(asset) == each.seq else as_order(each)
            for asset, each in in_force(self._setpoints.values(), now).items()
            if self.is_heeding
        }
        return Schedule(
            {asset: [order] for asset, order in told.items() if isinstance(order, Switch)},
            {asset: [order] for asset, order in told.items() if isinstance(order, FlowOrder)},
        )

    def next_change(self, now: datetime, latest: datetime) -> datetime:
        times = [time for each in self._setpoints.values() for time in (each.at, each.valid_until)]
        return min([latest, *(time for time in times if time > now)])

    def stop(self, pump: str, now: datetime) -> None:
        """Stop a pump until its next setpoint, as its protection does when it moves no water."""
        self._stopped[pump] = in_force(self._setpoints.values(), now)[pump].seq
