import pickle

import pytest

from dispatch.site.mistakes import SiteError

TIERS = "contract: {tiers: [{up_to: 9 m3, price: 1 /m3}, %s]}"
RULE = "head: 70 m, rule: {tank: %s, on_below: %s, off_above: 5 m}"

CHANGED = [
    ("max_flow", "max_flwo", 2, "unknown key 'max_flwo'; did you mean 'max_flow'?"),
    ("from: well", "form: well", 8, "did you mean 'from'?"),
    ("30 L/s", "30", 2, "30 has no unit; use one of L/s"),
    ("30 L/s", "30 kW", 2, "'kW' is not a unit of flow"),
    ("900 m3", "900 mL", 4, "'mL' is not a unit of volume"),
    ("30 L/s", "-3 L/s", 2, "should not be negative"),
    ("30 L/s", ".nan", 2, "not a finite number"),
    ("30 L/s", "1e999 L/s", 2, "too large"),
    ("[0.5, 1.5]", "[0.5, NaN]", 12, "not a finite number"),
    ("[0.5, 1.5]", "[0.5, -1]", 6, "negative value"),
    ("[0.5, 1.5]", "{values: [1], step: 0 h}", 12, "step"),
    ("to: village", "to: vilage", 10, "no node 'vilage'; did you mean 'village'?"),
    ("to: village", "to: well", 10, "is a source"),
    ("from: tower, to: village", "from: village, to: tower", 6, "no source reaches it"),
    ("level: 3 m", "level: 3 m, min_level: 7 m", 4, "must be below `max_level`"),
    ("level: 3 m", "level: 7 m", 4, "outside the tank's levels"),
    ("level: 3 m", "level: 3 m, reserve: 20", 4, "at most 1 or 100%"),
    (", level: 3 m", "", 4, "tanks.tower.level: is missing"),
    ("volume: 900 m3, ", "", 4, "needs a size"),
    ("volume: 900 m3", "volume: 0 m3", 4, "greater than 0"),
    ("volume: 900 m3", "volume: 900 m3, area: 9 m2", 4, "a second size"),
    ("volume: 900 m3", "volume_curve: [[0 m, 9 m3], [6 m, 5 m3]]", 4, "rising"),
    ("main:", "tower:", 10, "already used under tanks"),
    ("pattern: homes", "pattern: home", 6, "did you mean 'homes'?"),
    ("head: 70 m", "head: 70 m, tariff: Grid", 8, "did you mean 'grid'?"),
    ("head: 70 m", "head: 70 m, speeds: [0.9]", 8, "means nothing without"),
    ("head: 70 m", "head: 70 m, efficiency: 0", 8, "greater than 0"),
    ("head: 70 m", RULE % ("towr", "2 m"), 8, "no tank 'towr'"),
    ("head: 70 m", RULE % ("tower", "5.5 m"), 8, "below `off_above`"),
    (", head: 70 m", "", 8, "needs a `head` or a `power`"),
    ("flow: 25 L/s, ", "", 8, "needs a `flow`"),
    ("flow: 25 L/s", "modes: [{running: 2, flow: 9 L/s}]", 8, "more than the station's `count`"),
    ("pipes:", "  b: {from: tower, to: village, flow: 1 L/s, head: 9 m}\npipes:", 9, "no tank on"),
    ("max_flow: 30 L/s", TIERS % "{up_to: 5 m3, price: 1 /m3}, {price: 1 /m3}", 2, "out of order"),
    ("max_flow: 30 L/s", TIERS % "{up_to: 99 m3, price: 1 /m3}", 2, "the last tier"),
    ("max_flow: 30 L/s", TIERS % "{prize: 1 /m3}", 2, "did you mean 'price'?"),
    ("price: 0.1 /kWh", "price: 8 ct/kWh", 14, "not a unit of energy price"),
    ("price: 0.1 /kWh", "demand_charge: 1 /kW", 14, "needs `rates` or a `price`"),
    ("price: 0.1 /kWh", "rates: [{from: 25:00, price: 1 /kWh}]", 14, "not a time of day"),
]

ADDED = [
    ("  other: {price: 1 /kWh}", 8, "needs a `tariff`"),
    ("version: 2\nnovelty: 1", 15, "reads site files of version 1, not '2'"),
    ("timezone: Lisbon", 15, "did you mean 'Europe/Lisbon'?"),
    ("timezone: ../x", 15, "no time zone"),
    ("planning: {period: 0 min}", 15, "from 1 min to 1 day"),
    ("planning: {horizon: 400 d}", 15, "to 31 days"),
    ("planning: {replan_every: 0 s}", 15, "greater than 0"),
    ("planning: {min_pressure: {village: 9 m}}", 15, "means nothing without"),
    ("planning: {end: same}", 15, "'start' or 'own'"),
    ("valves: {v: {from: well, to: tower, min_flow: 2 L/s, max_flow: 1 L/s}}", 15, "is above"),
    ("outages: [{asset: lift, from: 1700, until: 2026-01-02}]", 15, "not a date and time"),
    ("outages: [{asset: lift, from: 2026-01-03, until: 2026-01-02}]", 15, "later than"),
    ("outages: [{asset: lif, from: 2026-01-01, until: 2026-01-02}]", 15, "did you mean 'lift'?"),
    ("limits: {a: {flows: {lift: 1}}}", 15, "needs a bound"),
    ("limits: {a: {flows: {tower: 1}, max_flow: 1 L/s}}", 15, "no source, plant or link"),
    ("tags: {LT1: tower.levl}", 15, "did you mean 'level'?"),
    ("tags: {LT1: lift.level}", 15, "no tank 'lift'"),
]


@pytest.mark.parametrize(("old", "new", "line", "cause"), CHANGED)
def test_a_wrong_value_gets_its_line_and_cause(mistakes, village, old, new, line, cause):
    [found] = mistakes(village.replace(old, new))
    assert found[0] == line
    assert cause in found[1]


@pytest.mark.parametrize(("more", "line", "cause"), ADDED)
def test_a_wrong_addition_gets_its_line_and_cause(mistakes, village, more, line, cause):
    [found] = mistakes(village + more)
    assert found[0] == line
    assert cause in found[1]


def test_all_mistakes_are_told_at_once_and_none_that_only_follows(mistakes, village):
    for old, new in [("30 L/s", "30"), ("900 m3", "900 m"), ("n: homes", "n: hmes")]:
        village = village.replace(old, new)
    found = mistakes(village + "timezone: Mars\ntags: {a: tower.level, b: nowhere.flow}")
    assert [line for line, _ in found] == [2, 4, 6, 15, 16]


def test_prices_share_one_currency(load, mistakes, village):
    in_euros = village.replace("0.1 /kWh", "0.1 EUR/kWh")
    assert load(in_euros).currency == "EUR"
    assert load(in_euros + "currency: €").tariffs["grid"].price == pytest.approx(0.1 / 3.6e6)
    assert mistakes(in_euros + "currency: GBP") == [
        (14, "tariffs.grid.price: is in EUR, but the site's currency is GBP")
    ]
    assert mistakes(in_euros.replace("max_flow: 30 L/s", "fee: $0.2/m3")) == [
        (14, "tariffs.grid.price: is in EUR, but sources.well is priced in $")
    ]


def test_the_error_survives_the_trip_from_a_worker_process(load):
    with pytest.raises(SiteError) as caught:
        load("a: 1\nb: 2")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize(
    ("interlocks", "cause"),
    [
        ("{links: [Booster, Boster], rule: together}", "did you mean 'Booster'?"),
        ("{links: [Booster, Booster], rule: together}", "names a link twice"),
        ("{links: [Booster, RiverPump, WellPump], rule: opposite}", "should be two links"),
        ("{links: [Booster], rule: together}", "should have at least 2 values"),
        ("{links: [Booster, WellPump], rule: apart}", "exclusive"),
        (
            "{links: [Booster, WellPump], rule: together}, "
            "{links: [WellPump, Booster], rule: exclusive}",
            "an earlier interlock already joins Booster and WellPump",
        ),
    ],
)
def test_a_wrong_interlock_is_named(mistakes, interlocks, cause):
    [(line, found)] = mistakes(f"network: riverside.inp\ninterlocks: [{interlocks}]")
    assert line == 2
    assert cause in found
