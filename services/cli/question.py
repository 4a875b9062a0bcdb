"""From files and options to a single plan, for the command and for the Python function."""

from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from dispatch import planner
from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.plan import Plan
from dispatch.site.checks import operation
from dispatch.site.load import load_with_notes
from dispatch.site.schema import Site
from dispatch.state import State
from services.cli.options import LimitOptions, start_time
from services.cli.prices import PriceOptions, prices_over

_IDLE = "There is nothing to schedule: the site has no pump or switched valve."


@dataclass(frozen=True)
class Question:
    site: Site
    state: State
    forecast: Forecast
    notes: list[str]  # on how its files were read

    def answer(self, time_limit: float | None, workers: int) -> Plan:
        made = planner.plan(
            self.site, self.state, self.forecast, time_limit=time_limit, workers=workers
        )
        notes = [*made.notes, *self.notes]
        is_idle = not (made.schedule.switches or made.schedule.flows)
        if is_idle and not any("nothing to schedule" in note.lower() for note in notes):
            notes.insert(0, _IDLE)
        return replace(made, notes=list(dict.fromkeys(notes)))


def question(
    file: Path,
    prices: PriceOptions,
    limits: LimitOptions,
    start: str | None,
    hours: float | None,
    *,
    free_start: bool = False,
) -> Question:
    site, notes = load_with_notes(file)
    site, price_list = prices.read(_shaped(limits.apply(site), hours, free_start))
    state = State.initial(site, start_time(site, start))
    horizon = site.planning.horizon
    forecast = Forecast(prices_over(price_list, state.time, horizon) if price_list else None)
    return Question(site, state, forecast, [*notes, *(price_list.warnings if price_list else ())])


def _shaped(site: Site, hours: float | None, free_start: bool) -> Site:
    if free_start:
        site = site.with_planning(free_start=True)
    if hours is not None:
        site = site.with_planning(horizon=round(hours * 3600, 0))
    for mistake in operation.planning(site):
        raise InputError(
            f"{'--hours' if 'horizon' in mistake.place else '--free-start'} {mistake.cause}"
        )
    return site
