"""What a dispatcher remembers of a site, and the requests that change it."""

from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dispatch.plan import Cause, Plan
from services.dispatcher.commands import Command, Price
from services.dispatcher.prices import merged
from services.dispatcher.setpoints import Setpoint
from telemetry.twin import Trigger

COMMANDS_KEPT = 100
CAUSES_KEPT = 50


class Fault(Struct, frozen=True):
    """An asset that does less than it was told. Times are Unix seconds on the site's clock."""

    since: float
    retry: float  # when plans may call on it again
    lasting: bool  # if not, plans count on its being back by `retry`
    left: float = 0.0  # the pumps of a station that still run, or the flow that a plant gives


class Memory(Struct, frozen=True, kw_only=True):
    """All that a dispatcher needs to take over a site."""

    v: Literal[1] = 1
    plan: Plan | None = None
    setpoints: list[Setpoint] = []
    seq: int = 0
    plans: int = 0
    blind: list[str] = []  # as it was when the plan was made
    failures: int = 0  # of the solver, in a row
    # Requests for a new plan are counted, so that one made during a solve is not lost.
    asked: int = 0
    answered: int = 0
    causes: list[Cause] = []  # of those not yet answered
    commands: list[str] = []
    prices: list[Price] = []
    faults: dict[str, Fault] = {}
    astray: list[str] = []  # known not to follow their setpoints, so it is no news
    solved: float = 0.0  # when the solver last had its turn
    refill_by: float = 0.0


def ask(memory: Memory, reason: Trigger | Cause | str) -> Memory:
    """Note a reason to plan again. Several are answered by one plan."""
    if isinstance(reason, str):
        reason = Cause("event", "", reason)
    causes = [*memory.causes, Cause(reason.kind, reason.asset, reason.message)]
    return replace(memory, asked=memory.asked + 1, causes=causes[-CAUSES_KEPT:])


def obey(memory: Memory, command: Command) -> Memory:
    if command.id and command.id in memory.commands:
        return memory
    memory = replace(memory, commands=[*memory.commands, command.id][-COMMANDS_KEPT:])
    if command.action == "prices":
        prices = merged(memory.prices, command.prices)
        if prices == memory.prices:  # a feed may say the same thing every minute
            return memory
        return ask(replace(memory, prices=prices), Cause("prices", "", "new prices arrived"))
    if command.action == "restore":
        words = f"an operator put {command.asset} back in service"
        return ask(memory, Cause("restore", command.asset, words))
    return ask(memory, Cause("operator", "", "an operator asked for a new plan"))
