"""From the service's setpoints to writes at the plant.

`OrderSelector` chooses each asset's order, `StateFile` records it on the disk, and `OrderWriter`
writes it. An asset without a valid order is handed back to local control. For a PLC, `outputs.py`
turns an order into writes, and reads them back.
"""

import asyncio
import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

from dispatch.errors import InputError
from services.api.views import Heartbeat
from services.dispatcher.setpoints import Setpoint, in_force
from services.gateways.connector import Connector, GatewayStatus, PlantConnection, RefusedError
from services.gateways.health import Health
from services.gateways.readings import GatewayClock
from services.runtime.logs import log

ORDER_SCAN_S = 0.1
VERSION = 1  # of the state file
_TABLE = "CREATE TABLE IF NOT EXISTS assets (name TEXT PRIMARY KEY, seq INTEGER, is_held INTEGER)"
_NOTE = "REPLACE INTO assets VALUES (?, ?, ?)"


class PendingError(Exception):
    """A write has not read back yet. The same call is made again at the next scan."""


class OrderSelector:
    """Chooses the order that each asset must have now. It reads no clock itself.

    `now` is the site's clock in Unix seconds, and `tick` is the monotonic clock.
    """

    def __init__(self, reached: Mapping[str, int]) -> None:
        # Each asset's highest seq that has become due. A lower one is never given again.
        self.reached = dict(reached)
        self.newest = 0
        self._known: dict[str, dict[int, Setpoint]] = {}
        self._heartbeat: Heartbeat | None = None
        self._until = -math.inf

    def receive(self, setpoints: Iterable[Setpoint]) -> None:
        """Add setpoints. They may arrive late, twice or in any order."""
        for each in setpoints:
            if each.seq >= self.reached.get(each.asset, 0):
                self._known.setdefault(each.asset, {})[each.seq] = each
                self.newest = max(self.newest, each.seq)

    def follow(self, running: Sequence[Setpoint], tick: float) -> bool:
        """Take the setpoints of the running plan. Return False if a newer plan was seen before."""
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

    def take_heartbeat(self, heartbeat: Heartbeat, tick: float) -> None:
        """Restart the heartbeat timeout, but only if the count has changed."""
        if self._heartbeat is None or heartbeat.beat != self._heartbeat.beat:
            self._until = tick + heartbeat.lasts_s
        self._heartbeat = heartbeat

    def idle_because(self, tick: float) -> str:
        """Why no order may be given now, or an empty string."""
        if self._heartbeat is None:
            return "the dispatcher has not been heard yet"
        if self._heartbeat.mode == "advisory":
            return "the site is in advisory mode"
        if not self._heartbeat.alive or tick >= self._until:
            return "the dispatcher's heartbeat has stopped"
        return ""

    def order(self, asset: str, now: float, tick: float) -> Setpoint | None:
        """The asset's order, or None for local control."""
        if self.idle_because(tick):
            return None
        moment, reached = datetime.fromtimestamp(now, UTC), self.reached.get(asset, 0)
        known = [each for each in self._known.get(asset, {}).values() if each.seq >= reached]
        come = [each for each in known if each.at <= moment]
        if due := [each.seq for each in come if reached or each.kind == "order"]:
            self.reached[asset] = max(due)
        found = in_force(known, moment).get(asset)
        return found if found and found.kind == "order" else None


class StateFile:
    """What must survive a crash: each asset's highest seq, and whether it may hold an order."""

    def __init__(self, database: sqlite3.Connection, file: Path) -> None:
        self._database, self.file = database, file
        rows = database.execute("SELECT name, seq, is_held FROM assets")
        self._entries = {name: (seq, bool(is_held)) for name, seq, is_held in rows}

    @property
    def reached(self) -> dict[str, int]:
        return {asset: seq for asset, (seq, _) in self._entries.items()}

    @property
    def held(self) -> set[str]:
        """The assets that may have an order on them."""
        return {asset for asset, (_, is_held) in self._entries.items() if is_held}

    def note(self, asset: str, seq: int, is_held: bool) -> None:
        """Record an asset's entry. It is on the disk on return. Raises sqlite3.Error."""
        if self._entries.get(asset, (0, False)) != (seq, is_held):
            with self._database:
                self._database.execute(_NOTE, (asset, seq, is_held))
            self._entries[asset] = seq, is_held


@contextmanager
def open_state_file(folder: Path, site: str, protocol: str) -> Iterator[StateFile]:
    """Open and lock the file, so that two gateways cannot write to the same assets."""
    file = folder / f"{protocol}-{quote(site, safe='')}.sqlite"
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            database = stack.enter_context(closing(sqlite3.connect(file, timeout=0)))
            _prepare(database, file)
            state_file = StateFile(database, file)
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError("another gateway is using this file", file) from None
            raise InputError(f"cannot keep a gateway's state: {error}", file) from None
        yield state_file


def _prepare(database: sqlite3.Connection, file: Path) -> None:
    database.execute("PRAGMA locking_mode = EXCLUSIVE")
    with database:
        database.execute("BEGIN EXCLUSIVE")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise InputError(f"is of version {version}, from a later release", file)
        database.execute(_TABLE)
        database.execute(f"PRAGMA user_version = {VERSION}")


@dataclass
class OrderWriter:
    """Writes the orders over one connection. Each write is decided just before it is made.

    Each round has these steps:

    1. Record each asset's order in the state file, so that a restart can hand the asset back.
    2. Write the order. The connector reads it back, which may take many rounds.
    3. Hand back each asset that has no order, or that refused its order.
    4. Send the heartbeat. It begins only when every asset is confirmed, and it stops when one
       cannot be handed back. So it never revives an old order.
    """

    connector: Connector
    selector: OrderSelector
    state_file: StateFile
    clock: GatewayClock
    health: Health
    stopping: asyncio.Event

    def __post_init__(self) -> None:
        self._count, self._is_beat_due, self._idle = 1, False, "not begun"
        self._tried: dict[str, Setpoint | None] = {}
        self._given: dict[str, int] = {}
        self._pending: set[str] = set()  # assets whose last write has not read back yet
        self._refusals: dict[str, str] = {}  # why an asset with an order is being handed back
        self._unconfirmed: set[str] = set()  # assets that may hold a wrong order

    async def drive(self, link: PlantConnection) -> None:
        """Returns when the gateway is stopping and has handed back what it can."""
        due = -math.inf
        try:
            while True:
                is_last, was_idle = self.stopping.is_set(), self._idle
                steers = self._steers()
                if self._idle != was_idle:
                    due, self._unconfirmed = -math.inf, set(self.connector.assets)
                if is_due := self.clock.tick() >= due:
                    due = self.clock.tick() + self.connector.beat_s
                await self._round(link, steers, is_due)
                if is_last and not self._pending:
                    return
                await asyncio.sleep(ORDER_SCAN_S)
        finally:
            self.health.steering.set(0)
            self._idle = "the link was lost"

    async def _round(self, link: PlantConnection, steers: bool, is_due: bool) -> None:
        for asset in self.connector.assets:
            order, was_pending = self._order(asset), asset in self._pending
            self._pending.discard(asset)
            if not steers and asset not in self.state_file.held:
                self.health.clear_fault("write", asset)
            elif is_due or was_pending or order != self._tried.get(asset):
                if not was_pending or order != self._tried.get(asset):
                    self._refusals.pop(asset, None)
                self._tried[asset] = order
                try:
                    await self._write_asset(link, asset, order)
                except PendingError:
                    self._pending.add(asset)
        self._is_beat_due |= is_due
        if self._is_beat_due and steers and not self._idle_because() and not self._unconfirmed:
            with suppress(PendingError):
                await self._beat(link)
        health = self.health
        await link.show(GatewayStatus(steers, health.faults(), bool(health.faults("write"))))

    def _idle_because(self) -> str:
        if self.stopping.is_set():
            return "the gateway is stopping"
        if not self.connector.assets:
            return "the site file lists no `writes`"
        return self.selector.idle_because(self.clock.tick())

    def _steers(self) -> bool:
        if (idle := self._idle_because()) != self._idle:
            self._idle = idle
            message = f"giving no orders, since {idle}" if idle else "giving orders"
            log.info("%s: %s", self.health.site, message)
            self.health.steering.set(not idle)
        return not idle

    def _order(self, asset: str) -> Setpoint | None:
        if self.stopping.is_set():
            return None
        return self.selector.order(asset, self.clock.now(), self.clock.tick())

    async def _write_asset(self, link: PlantConnection, asset: str, order: Setpoint | None) -> None:
        """Steps 1 to 3 for one asset. If its order fails, it must not keep the order before."""
        if order and asset not in self._refusals:
            try:
                await self._write_order(link, order)
            except RefusedError as error:
                self.health.writes["refused"].inc()
                words = f"did not take order {order.seq} ({_in_words(order)}): {error}"
                self._refusals[asset] = words
        faults = [self._refusals[asset]] if asset in self._refusals else []
        if faults or not order:
            try:
                await self._hand_back(link, asset)
            except RefusedError as error:
                self._unconfirmed.add(asset)
                faults.append(f"cannot be handed back, so the heartbeat stops: {error}")
        self.health.set_fault("write", asset, f"{asset} {'; it '.join(faults)}" if faults else "")

    async def _write_order(self, link: PlantConnection, order: Setpoint) -> None:
        def is_valid() -> bool:
            latest = self.clock.now() + self.clock.uncertainty_s
            return self._order(order.asset) == order and latest < order.valid_until.timestamp()

        if not self._note(order.asset, is_held=True):
            raise RefusedError("it could not be noted first")
        if is_valid():
            await link.order(order, is_valid)
        if not is_valid():  # it expired meanwhile; the next round corrects the asset
            self._unconfirmed.add(order.asset)
            return
        self._unconfirmed.discard(order.asset)
        if self._given.get(order.asset) != order.seq:
            self._given[order.asset] = order.seq
            self.health.writes["done"].inc()
            about = {"asset": order.asset, "plan": order.plan}
            message = f"{order.asset}: {_in_words(order)} (order {order.seq})"
            log.info("%s: %s", self.health.site, message, extra=about)

    async def _hand_back(self, link: PlantConnection, asset: str) -> None:
        is_held = asset in self.state_file.held
        was_ours = asset in self._given or (is_held and not self._tried[asset])
        self._note(asset, is_held)
        await link.hand_back(asset, self.selector.reached.get(asset, 0))
        self._note(asset, is_held=False)
        self._given.pop(asset, None)
        self._unconfirmed.discard(asset)
        if was_ours:
            self.health.hand_backs.inc()
            log.info("%s: %s is handed back", self.health.site, asset, extra={"asset": asset})

    async def _beat(self, link: PlantConnection) -> None:
        """The count moves on only after it has read back, or two toggles could cancel out."""
        try:
            await link.beat(self._count)
        except RefusedError as error:
            self.health.set_fault("write", "", f"the heartbeat is refused: {error}")
        else:
            self._count += 1
            self.health.heartbeats.inc()
            self.health.clear_fault("write", "")
        self._is_beat_due = False

    def _note(self, asset: str, is_held: bool) -> bool:
        try:
            self.state_file.note(asset, self.selector.reached.get(asset, 0), is_held)
        except sqlite3.Error as error:
            message = f"{self.state_file.file} cannot be written: {error}"
            self.health.set_fault("state", asset, message)
            return False
        self.health.clear_fault("state", asset)
        return True


def _in_words(order: Setpoint) -> str:
    setting = "" if order.setting is None else f" at {order.setting:g}"
    if order.action == "valve":
        return f"open{setting}" if order.value else "shut"
    unit = f" {order.unit}" if order.action == "flow" else ""
    return f"{order.action} {order.value:g}{unit}{setting}"
