"""Makes one plan from a site file and a user's options."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from dispatch import planner
from dispatch.errors import InputError
from dispatch.forecast import Forecast
from dispatch.language import N_
from dispatch.plan import Plan
from dispatch.site.checks import values
from dispatch.site.load import load_with_notes
from dispatch.site.schema import Site
from dispatch.state import State
from services.usecases.inputs import LimitOverrides, PriceSource, prices_over, start_time
from services.usecases.raw_water import Given, read_raw_water

_NOTHING_TO_SCHEDULE = N_("There is nothing to schedule: the site has no pump or switched valve.")


@dataclass(frozen=True)
class PlanSetup:
    """Everything that the planner needs, read and checked."""

    site: Site
    state: State
    forecast: Forecast
    notes: list[str]  # on how the files were read
    files: list[Path | None]  # that were read, and that no output may overwrite

    def solve(self, time_limit: float | None, workers: int) -> Plan:
        """Return the best plan that `workers` processes find in `time_limit` seconds."""
        plan = planner.plan_with_alternative(
            self.site, self.state, self.forecast, time_limit=time_limit, workers=workers
        )
        notes = [*plan.notes, *self.notes]
        is_empty = not (plan.schedule.switches or plan.schedule.flows)
        if is_empty and not any(N_("nothing to schedule") in note.lower() for note in notes):
            notes.insert(0, _NOTHING_TO_SCHEDULE)
        return replace(plan, notes=list(dict.fromkeys(notes)))

    def write_model(self, plan: Plan, path: Path, seconds: float) -> Plan:
        """Write the MILP behind a plan, and return the plan with any notes on that file."""
        from dispatch.model_file import write_model  # Pyomo is slow to import

        problem = planner.pose(self.site, self.state, self.forecast)
        notes = write_model(problem, plan.schedule, path, seconds)
        return replace(plan, notes=[*plan.notes, *notes])


def read_plan_inputs(
    file: Path,
    price_source: PriceSource,
    limits: LimitOverrides,
    start: str | None,
    hours: float | None,
    *,
    free_start: bool = False,
    raw_water: Mapping[str, Given] | None = None,
) -> PlanSetup:
    """Read the site and the prices, and apply the options. Raises InputError."""
    site, notes = load_with_notes(file)
    site, prices = price_source.read(_with_horizon(limits.apply(site), hours, free_start))
    state = State.initial(site, start_time(site, start))
    energy = prices_over(prices, state.time, site.planning.horizon) if prices else None
    quality = read_raw_water(site, raw_water or {}, state.time)
    return PlanSetup(
        site=site,
        state=replace(state, raw_water=quality.now),
        forecast=Forecast(energy, raw_water=quality.forecast),
        notes=[*notes, *(prices.warnings if prices else ()), *quality.notes],
        files=[file, site.network, price_source.file, *quality.files],
    )


def _with_horizon(site: Site, hours: float | None, free_start: bool) -> Site:
    if free_start:
        site = site.with_planning(free_start=True)
    if hours is not None:
        site = site.with_planning(horizon=round(hours * 3600, 0))
    for mistake in values.planning(site):
        key = str(mistake.place[-1])
        flag = "--hours" if key == "horizon" else f"--{key.replace('_', '-')}"
        raise InputError(f"{flag} {mistake.cause}")
    return site
