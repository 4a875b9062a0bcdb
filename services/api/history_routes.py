"""The routes of a site's history and savings: as JSON, for a spreadsheet, and as a report."""

from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, time
from functools import partial, wraps
from typing import Annotated, Literal, NamedTuple

import msgspec
from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.responses import HTMLResponse

from dispatch.errors import InputError
from dispatch.site.schema import Site
from dispatch.units import DAY
from services.api.bodies import BodySchemas, known_site, reply
from services.api.readers import Audience, audience
from services.api.savings_report import savings_report
from services.api.spreadsheet import csv_text
from services.dispatcher.commands import Time
from services.dispatcher.ledger import Ledger
from services.explain.archive import Archive, read_archive
from services.explain.baseline import price_ledger
from services.explain.history import History, LedgerOf, events, history
from services.explain.period_savings import PeriodCost, Savings, savings
from services.explain.savings import Count
from services.runtime.fleet import ApiBackend

_MOMENT = "A time with its UTC offset, or a date, which means the site's midnight that begins it."
From = Annotated[str, Query(alias="from", description=_MOMENT)]
Until = Annotated[str, Query(description=_MOMENT)]
Grouping = Literal["day", "week", "month"]
_SAVINGS_S = 31 * DAY
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
_EVENT_COLUMNS = "time", "what", "state", "asset", "by", "message", "cost", "baseline_cost"
# A long period takes seconds. Other requests wait without a thread, so they cannot block commands.
_THREADS, _MAX_WAITING = 2, 32


class _Csv(Response):
    media_type = "text/csv"


class _Period(NamedTuple):
    archive: Archive
    ledger_of: LedgerOf
    since: float
    until: float


def history_routes(backend: ApiBackend, bodies: BodySchemas) -> APIRouter:
    router, site, read = APIRouter(), known_site(backend), partial(_read, backend)
    in_turn = _Queue()
    asked = audience(backend)

    def saved(name: str, since: str, until: str) -> Savings:
        return savings(backend.sites[name], *read(name, since, until, _SAVINGS_S))

    @router.get("/sites/{id}/history", **bodies.of(History))
    @in_turn
    def past(
        name: str = site, since: From = "", until: Until = "", to: Audience = asked
    ) -> Response:
        """The trend of any period of the last two years. By default, the last 24 hours."""
        return reply(to.told(history(*read(name, since, until, DAY))))

    @router.get("/sites/{id}/history.csv", response_class=_Csv)
    @in_turn
    def past_sheet(name: str = site, since: From = "", until: Until = "") -> Response:
        """Every quarter of an hour, however long the period is."""
        found = history(*read(name, since, until, DAY), thinned=False)
        columns = dict(_series(found))
        times = [_local(backend.sites[name], each) for each in found.times]
        return _sheet("history", ["time", *columns], zip(times, *columns.values(), strict=True))

    @router.get("/sites/{id}/logbook.csv", response_class=_Csv)
    @in_turn
    def events_sheet(
        name: str = site, since: From = "", until: Until = "", to: Audience = asked
    ) -> Response:
        """The plans and the alarms of a period, oldest first."""
        period = read(name, since, until, DAY)
        plans, alarms = events(period.archive, period.since, period.until)
        plans, alarms = to.told(plans), to.told(alarms)
        rows: list[tuple[datetime, Sequence[object]]] = [
            *(
                (p.start, ["plan", p.status, "", "", p.cause, p.cost, p.baseline_cost])
                for p in plans
            ),
            *((a.time, [a.severity, a.event, a.asset, a.by, a.message, "", ""]) for a in alarms),
        ]
        rows.sort(key=lambda row: row[0])
        cells = ([_local(backend.sites[name], when), *rest] for when, rest in rows)
        return _sheet("logbook", _EVENT_COLUMNS, cells)

    @router.get("/sites/{id}/savings", **bodies.of(Savings))
    @in_turn
    def costs(name: str = site, since: From = "", until: Until = "") -> Response:
        """Cost, energy, volume and baseline by day, week and month. By default, of 31 days."""
        return reply(saved(name, since, until))

    @router.get("/sites/{id}/savings.csv", response_class=_Csv)
    @in_turn
    def costs_sheet(
        name: str = site, since: From = "", until: Until = "", by: Grouping = "day"
    ) -> Response:
        found = saved(name, since, until)
        periods = msgspec.to_builtins(getattr(found, f"{by}s"))
        rows = ([*each.values(), found.currency] for each in periods)
        return _sheet("savings", [*PeriodCost.__struct_encode_fields__, "currency"], rows)

    @router.get("/sites/{id}/savings.html", response_class=HTMLResponse)
    @in_turn
    def report(
        name: str = site, since: From = "", until: Until = "", to: Audience = asked
    ) -> Response:
        """A report to print or to pass on. It is one file, with no script."""
        page = to.made(savings_report, backend.sites[name], saved(name, since, until))
        return HTMLResponse(page, headers={"Content-Security-Policy": _REPORT_POLICY})

    return router


class _Queue:
    """A decorator that makes routes take turns, on threads of their own."""

    def __init__(self) -> None:
        self._limiter, self._length = CapacityLimiter(_THREADS), 0

    def __call__(self, route: Callable[..., Response]) -> Callable[..., Awaitable[Response]]:
        @wraps(route)
        async def queued(**given: object) -> Response:
            if self._length >= _THREADS + _MAX_WAITING:
                raise HTTPException(429, "too many requests for history wait", {"Retry-After": "5"})
            self._length += 1
            try:
                return await to_thread.run_sync(partial(route, **given), limiter=self._limiter)
            finally:
                self._length -= 1

        return queued


def _read(backend: ApiBackend, name: str, first: str, last: str, usual_s: float) -> _Period:
    site = backend.sites[name]
    # The state is taken first, so that a day which closes meanwhile is found twice, and not missed.
    twin, controller = backend.twin(name), backend.controller_states[name]
    until = (
        _moment(site, "until", last) if last else max(backend.now(name), twin.time if twin else 0)
    )
    since = _moment(site, "from", first) if first else until - usual_s
    if last and until <= since:
        raise InputError("`until` must be later than `from`; a date means the start of that day")
    archive = read_archive(site, backend.history(name, since, until), twin, controller)

    def ledger_of(count: Count) -> Ledger:
        ledger = archive.ledgers.get(count.since)
        if ledger and ledger.baseline:
            return ledger
        return price_ledger(site, controller.prices, backend.prices.get(name), count)

    return _Period(archive, ledger_of, since, until)


def _moment(site: Site, key: str, text: str) -> float:
    with suppress(ValueError, OverflowError):
        if len(text) == len("2026-03-14"):
            return datetime.combine(date.fromisoformat(text), time(), site.zone_info).timestamp()
        # In a query, the + of an offset arrives as a space unless it was escaped.
        moment: datetime = msgspec.convert(text[:19] + text[19:].replace(" ", "+"), Time)
        return moment.timestamp()
    raise InputError(f"`{key}` must be a date like 2026-03-14, or a time like 2026-03-14T07:30:00Z")


def _series(found: History) -> Iterator[tuple[str, Sequence[object]]]:
    for name, levels in found.levels_m.items():
        yield f"{name}.level (m)", levels
        yield f"{name}.estimated", [int(each) for each in found.estimated[name]]
    yield from ((f"{name}.status", each) for name, each in found.running.items())
    yield from ((f"{name}.flow (L/s)", each) for name, each in found.flows_lps.items())
    yield from ((f"{name} tariff (kW)", each) for name, each in found.power_kw.items())
    yield from ((f"{name} price (per kWh)", each) for name, each in found.prices_per_kwh.items())


def _local(site: Site, moment: datetime) -> str:
    return moment.astimezone(site.zone_info).isoformat(timespec="seconds")


def _sheet(name: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Response:
    saved = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return _Csv(csv_text(headings, rows).encode("utf-8-sig"), headers=saved)
