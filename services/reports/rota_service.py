"""What a rota's replay in EPANET adds to its report: pressure, customers and the water balance.

Each figure is also given for the file's own controls. Without a replay, there is nothing to add.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dispatch.language import N_, _, formats, translated
from dispatch.language.formats import measure, number
from dispatch.studies.rota.result import Customers, RotaPlan, populations
from dispatch.units import DAY, HOUR
from services.reports.files import TextTable

WORST_NAMED = 3
# A customer with less than this share of its demand has almost no water.
ALMOST_NONE = 0.1
# The worst-served customers are those that make up this share of the demand.
WORST_SHARE = 0.1
# A change of less than this share is not worth a word.
NOTABLE = 0.005

# The rows of the comparison: a key of `figures`, its label and its format.
_ROWS = (
    ("share", N_("Demand served"), ".1%"),
    ("worst_zone_share", N_("Demand served in the worst-served zone"), ".1%"),
    ("worst_tenth_share", N_("Demand served of the worst-served tenth"), ".1%"),
    ("customers_almost_dry", N_("Junctions with under 10% of their demand"), ",d"),
    ("pressure_hours_a_day", N_("Hours a day with pressure"), ".1f"),
    ("highest_pressure_m", N_("Highest pressure of a customer, {pressure}"), ".0f"),
    ("produced_m3", N_("From the sources, {volume}"), ",.0f"),
    ("from_tanks_m3", N_("From the tanks' storage, {volume}"), "z,.0f"),
    ("delivered_m3", N_("Delivered, {volume}"), ",.0f"),
    ("lost_m3", N_("Leaked or spilt, {volume}"), "z,.0f"),
)


def figures(rota: RotaPlan) -> dict[str, Any]:
    """For the whole network."""
    found = rota.hydraulics
    assert found
    names, *values = zip(*found.customers.values(), strict=True)
    everyone = Customers([n for each in names for n in each], *map(np.concatenate, values))
    lost = found.produced + found.from_tanks + found.invented - rota.delivered
    return {
        "delivered_m3": round(rota.delivered, 4),
        "share": round(everyone.mean(everyone.shares), 6),
        "worst_zone": (worst := _worst_zone(rota)),
        "worst_zone_share": round(rota.share(worst), 6),
        "worst_tenth_share": round(_worst_tenth(everyone), 6),
        "customers_almost_dry": int((everyone.shares < ALMOST_NONE).sum()),
        "pressure_hours_a_day": _hours_a_day(rota, everyone),
        "highest_pressure_m": round(found.highest_pressure, 2),
        "produced_m3": round(found.produced, 3),
        "from_tanks_m3": round(found.from_tanks, 3) + 0.0,
        "invented_m3": round(found.invented, 3),
        "lost_m3": round(lost, 3) + 0.0,
        "unbalanced_s": found.unbalanced_s,
    }


def summary(rota: RotaPlan) -> dict[str, Any]:
    if not (own := rota.baseline):
        return {}
    zones = {
        name: {"share": round(own.share(name), 6), **zone_summary(own, name)} for name in own.zones
    }
    baseline = figures(own) | {"zones": zones, "broken": own.broken}
    return {"replay": figures(rota), "baseline": baseline, "replays": rota.replays}


def zone_summary(rota: RotaPlan, zone: str) -> dict[str, Any]:
    if not rota.hydraulics:
        return {}
    customers = rota.hydraulics.customers[zone]
    worst = np.argsort(customers.shares.round(4), kind="stable")[:WORST_NAMED]
    return {
        "pressure_hours_a_day": _hours_a_day(rota, customers),
        "worst_served": [
            {
                "junction": customers.names[k],
                "share": round(float(customers.shares[k]), 4),
                "pressure_hours_a_day": round(_a_day(rota, customers.pressure_s[k]), 2),
            }
            for k in worst
        ],
    }


def verdict(rota: RotaPlan) -> Iterator[str]:
    """How it compares with the file's own controls, whether that is better or worse."""
    if not (own := rota.baseline):
        return
    worst = _worst_zone(rota)
    zone, share = formats.name(worst), rota.share(worst)
    yield _(
        "The worst-served zone, {zone}, gets {share:.1%} of its demand.", zone=zone, share=share
    )
    worst = _worst_zone(own)
    zone, share = formats.name(worst), own.share(worst)
    yield _(
        "Under the file's own controls, the worst-served zone, {zone}, gets {share:.1%}.",
        zone=zone,
        share=share,
    )
    change = rota.delivered / own.delivered - 1 if own.delivered else 0.0
    if (less := -change) >= 0.0005:
        yield _("The rota delivers {less:.1%} less water than the file's own controls.", less=less)
    elif change >= 0.0005:
        yield _(
            "The rota delivers {change:.1%} more water than the file's own controls.", change=change
        )


def notes(rota: RotaPlan) -> Iterator[str]:
    if not (found := rota.hydraulics):
        return
    yield (
        _(
            "The figures come from EPANET, in which a customer gets its whole demand from "
            "{pressure} of pressure on. Households' own tanks are not counted.",
            pressure=measure(found.required_pressure, "pressure", ".1f"),
        )
    )
    yield _(
        "This is the best rota of {replays:,} replays, and is not proven optimal.",
        replays=rota.replays,
    )
    if found.from_tanks > 4 * NOTABLE * found.produced:
        yield _(
            "The tanks end {volume} lower, so this supply may not last.",
            volume=measure(found.from_tanks, "volume", ",.0f"),
        )
    if found.invented > NOTABLE * rota.delivered:
        yield _(
            "EPANET draws {volume} from empty tanks, so the supply is less.",
            volume=measure(found.invented, "volume", ",.0f"),
        )
    if minutes := found.unbalanced_s / 60:
        yield _(
            "EPANET does not converge for {minutes:,.1f} min, in which no water is counted.",
            minutes=minutes,
        )
    for limit in rota.baseline.broken if rota.baseline else ():
        yield _("The file's own controls break a limit: {limit}.", limit=translated(limit))


def zone_table(rota: RotaPlan) -> TextTable:
    own, rows = rota.baseline, []
    assert own
    for name in rota.zones:
        ours, theirs = zone_summary(rota, name), zone_summary(own, name)
        shares = (number(each.share(name), ".1%") for each in (rota, own))
        hours = (number(each["pressure_hours_a_day"], ".1f") for each in (ours, theirs))
        worst = ", ".join(
            _with_share(each["junction"], each["share"]) for each in ours["worst_served"]
        )
        rows.append([formats.name(name), *shares, *hours, worst])
    headings = [
        _("Zone"),
        _("Demand served"),
        _("Served before"),
        _("Hours with pressure"),
        _("Hours before"),
        _("Worst-served junctions"),
    ]
    return TextTable(headings, rows, (0, 5))


def _with_share(junction: str, share: float) -> str:
    return f"{formats.name(junction)} ({number(share, '.0%')})"


def comparison(rota: RotaPlan) -> TextTable:
    assert rota.baseline
    both = figures(rota), figures(rota.baseline)
    pressure, volume = formats.unit("pressure"), formats.unit("volume")
    rows = []
    for key, label, spec in _ROWS:
        size = {"m": pressure.size, "m3": volume.size}.get(key.rpartition("_")[2])
        cells = (number(each[key] / size if size else each[key], spec) for each in both)
        rows.append([_(label, pressure=pressure.symbol, volume=volume.symbol), *cells])
    return TextTable([_("Whole network"), _("This rota"), _("The file's own controls")], rows)


def _worst_zone(rota: RotaPlan) -> str:
    """The one with the least water for each person."""
    people = {name: count for name, count in populations(rota.zones).items() if count}
    return min(people or rota.zones, key=lambda n: rota.used[n].sum() / people.get(n, 1.0))


def _worst_tenth(customers: Customers) -> float:
    order = np.argsort(customers.shares)
    wanted, served = (np.cumsum([0.0, *v[order]]) for v in (customers.wanted, customers.served))
    tenth = WORST_SHARE * wanted[-1]
    return float(np.interp(tenth, wanted, served) / tenth) if tenth else 1.0


def _hours_a_day(rota: RotaPlan, customers: Customers) -> float:
    return round(_a_day(rota, customers.mean(customers.pressure_s)), 2)


def _a_day(rota: RotaPlan, seconds: float) -> float:
    return float(seconds / HOUR * DAY / rota.problem.seconds)
