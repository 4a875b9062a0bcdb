"""Reads the week for which trigger levels are sought, from a site file and a user's options."""

from dataclasses import replace
from datetime import UTC
from pathlib import Path

from dispatch.clock import week_start
from dispatch.forecast import Forecast
from dispatch.planner import pose
from dispatch.problem import Problem
from dispatch.site.load import load_with_notes
from dispatch.state import State
from dispatch.units import DAY
from services.usecases.inputs import LimitOverrides, PriceSource, prices_over, start_time

WEEK = 7 * DAY


def read_week(
    file: Path, price_source: PriceSource, limits: LimitOverrides, start: str | None
) -> tuple[Problem, list[str]]:
    """The week around `start`, from where the site's patterns begin, and notes on the files."""
    site, notes = load_with_notes(file)
    site, prices = price_source.read(limits.apply(site))
    state = State.initial(site, week_start(site, start_time(site, start)).astimezone(UTC))
    forecast = Forecast(prices_over(prices, state.time, WEEK) if prices else None)
    week = replace(pose(site, state, forecast), seconds=WEEK)
    return week, [*notes, *(prices.warnings if prices else ())]
