"""The savings report: one page for a manager, in the style of the commands' reports."""

from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from dispatch.language import TEMPLATE_GLOBALS, Reader, reader, reading
from dispatch.site.schema import Site
from services.explain.period_savings import PeriodCost, Savings

if TYPE_CHECKING:
    from jinja2 import Template

# A longer report leaves out its days, and then its weeks.
MAX_ROWS = 62
_WIDTH, _HEIGHT = 900, 180


class _Bar(NamedTuple):
    kind: str
    x: float
    y: float
    width: float
    height: float


class _Chart(NamedTuple):
    """In the units of the template's SVG. Labels are amounts at heights, and dates at places."""

    bars: list[_Bar]
    amounts: list[tuple[float, float]]
    dates: list[tuple[float, PeriodCost]]


def savings_report(site: Site, savings: Savings) -> str:
    """For the site's reader, unless another has been set."""
    ended = [day for day in savings.days if not day.ongoing]
    tables = {"month": savings.months, "week": savings.weeks, "day": ended}
    tables = {by: rows for by, rows in tables.items() if by == "month" or len(rows) <= MAX_ROWS}
    finest = list(tables)[-1]
    chart = _chart(tables[finest]) if ended else None
    with reading(site.reader() if reader() == Reader() else reader()):
        return _template().render(
            site=site, savings=savings, tables=tables, chart=chart, finest=finest
        )


def _chart(periods: list[PeriodCost]) -> _Chart:
    """Two bars for each period, which cover the same hours."""
    pairs = [
        (each.cost or 0.0, 0.0)
        if each.baseline_cost is None
        else (each.compared_cost or 0.0, each.baseline_cost)
        for each in periods
    ]
    low, high = min(0.0, *map(min, pairs)), max(0.01, *map(max, pairs))
    slot = _WIDTH / len(periods)
    width = min(0.38 * slot, 40)

    def y(amount: float) -> float:
        return _HEIGHT * (high - amount) / (high - low)

    bars = [
        _Bar(kind, slot * (n + 0.5) + shift, y(max(amount, 0)), width, abs(y(amount) - y(0)))
        for n, pair in enumerate(pairs)
        for kind, shift, amount in zip(("actual", "local"), (-width, 0), pair, strict=True)
    ]
    dates = [(slot * (n + 0.5), each) for n, each in enumerate(periods)][:: 1 + len(periods) // 9]
    return _Chart(bars, [(y(amount), amount) for amount in (0, high / 2, high)], dates)


@cache
def _template() -> "Template":
    from jinja2 import Environment, PackageLoader, StrictUndefined  # slow, and seldom needed

    loader = PackageLoader("services", "reports/templates")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.globals |= TEMPLATE_GLOBALS
    return pages.get_template("savings.html")
