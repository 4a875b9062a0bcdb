"""A site to work by hand: a pump lifts 20 L/s into a tank of 100 m², and 10 L/s leave it."""

from datetime import UTC, datetime, timedelta

import msgspec
import yaml

from dispatch.plan import Costs, Outcome, Plan
from dispatch.site.schema import Site
from telemetry.frames import Frame, Reading

TEXT = """
id: village
currency: EUR
sources:
  well: {fee: 0.1 /m3}
tanks:
  tower: {area: 100 m2, max_level: 8 m, level: 4 m}
zones:
  homes: {demand: 10 L/s}
pumps:
  lift:
    from: well
    to: tower
    flow: 20 L/s
    power: 10 kW
    rule: {tank: tower, on_below: 3 m, off_above: 5 m}
pipes:
  main: {from: tower, to: homes}
tariffs:
  grid:
    rates:
      - {from: "00:00", price: 0.1 /kWh}
      - {from: "06:00", price: 0.3 /kWh}
"""
START = datetime(2026, 3, 2, tzinfo=UTC)


def village(**changes):
    return Site.model_validate(yaml.safe_load(TEXT) | changes)


def at(seconds):
    return START + timedelta(seconds=seconds)


def frame(seconds, readings):
    """A reading given as (value, quality) keeps its quality."""
    readings = {tag: Reading(*r) if isinstance(r, tuple) else r for tag, r in readings.items()}
    return Frame(site="village", time=at(seconds), readings=readings)


def message(seconds, readings):
    return msgspec.json.encode(frame(seconds, readings))


def plan_of(seconds, schedule):
    """A day's plan that no search has made."""
    nothing = Outcome(Costs(), 0, [], {}, {}, {}, {}, {})
    return Plan(
        id="made",
        site="village",
        start=at(seconds),
        horizon_s=86400,
        status="verified",
        objective="cost",
        currency="EUR",
        cost=1,
        baseline_cost=2,
        seconds=0,
        violations=[],
        schedule=schedule,
        outcome=nothing,
        baseline=nothing,
    )
