"""Made-up prices in the layouts of real markets, on days of 24, 23 and 25 hours."""

from datetime import UTC, date, datetime, time, timedelta
from itertools import count, takewhile
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from dispatch.errors import InputError
from dispatch.tables.options import TableOptions
from dispatch.tables.prices import read_prices

EUROPE = [date(2026, 1, 14), date(2026, 3, 29), date(2026, 10, 25)]
AMERICA = [date(2026, 1, 14), date(2026, 3, 8), date(2026, 11, 1)]
MADRID, CHICAGO = ZoneInfo("Europe/Madrid"), ZoneInfo("America/Chicago")


class Step:
    """One interval of a day, with all that a market may write about it."""

    def __init__(self, number, utc, minutes, zone):
        self.n, self.utc, self.utc_end = number, utc, utc + timedelta(minutes=minutes)
        self.at, self.end = utc.astimezone(zone), self.utc_end.astimezone(zone)
        self.he, self.quarter = self.at.hour + 1, self.at.minute // 15 + 1
        self.again, self.price = "NY"[self.at.fold], f"{number + 10}.5"
        self.comma = self.price.replace(".", ",")


def steps(day, zone, minutes):
    midnight = datetime.combine(day, time(), zone).astimezone(UTC)
    every = (Step(n + 1, midnight + timedelta(minutes=n * minutes), minutes, zone) for n in count())
    return list(takewhile(lambda step: step.at.date() == day, every))


def check(path, day_steps, site, column=None, unit=None, **options):
    options = TableOptions(**options)
    prices = read_prices(path, timezone=site, column=column, unit=unit, options=options)
    edges = np.array([*(s.utc.timestamp() for s in day_steps), day_steps[-1].utc_end.timestamp()])
    found = prices.over(day_steps[0].utc, edges[-1] - edges[0]).means(edges) * 3.6e9
    assert found.tolist() == pytest.approx([float(step.price) for step in day_steps])
    return prices


# The site's zone, the minutes of a step, the headings, the rows of a step, and the user's options.
LAYOUTS = {
    "Energinet": (
        "Europe/Copenhagen",
        60,
        "HourDK;HourUTC;PriceArea;SpotPriceDKK;SpotPriceEUR",
        "{s.at:%F %R};{s.utc:%F %R};DK1;700,0;{s.comma}\n{s.at:%F %R};{s.utc:%F %R};DK2;7,0;1,0",
        {"column": "DK1 EUR", "unit": "EUR/MWh"},
    ),
    "capitals": ("Europe/Oslo", 60, "FECHAUTC,EUR/MWh", "{s.utc:%F %R},{s.price}", {}),
    "midnight last": (
        "Asia/Kolkata",
        60,
        "Date,Hour Ending,Zone,MCP (INR/MWh)",
        "{s.at:%F},{s.end:%R},WEST,{s.price}",
        {},
    ),
    "numbered nodes": (
        "Asia/Kolkata",
        15,
        "Date,Time block,Node,MCP (INR/MWh)",
        "{s.at:%F},{s.n},41,{s.price}\n{s.at:%F},{s.n},42,1.5",
        {"column": "41"},
    ),
    "Nord Pool": (
        "Europe/Oslo",
        15,
        "Delivery Start (CET);Delivery End (CET);NO1 Price (EUR);NO2 Price (EUR)",
        "{s.at:%d.%m.%Y %T};{s.end:%d.%m.%Y %T};{s.comma};3,0",
        {"column": "NO1", "unit": "EUR/MWh"},
    ),
    "OMIE": (
        "Europe/Madrid",
        15,
        "MARGINALPDBC;",
        "{s.at:%Y;%m;%d};{s.n};1.5;{s.price};",
        {"column": "Spain"},
    ),
    "GME": ("Europe/Rome", 60, "Data;Ora;PUN €/MWh", "{s.at:%Y%m%d};{s.n};{s.comma}", {}),
    "ESIOS": (
        "Europe/Madrid",
        60,
        "id;name;geoid;geoname;value;datetime",
        "600;Precio SPOT;3;España;{s.price};{s.at:%FT%T%z}\n"
        "600;Precio SPOT;2;Francia;1;{s.at:%FT%T%z}",
        {"column": "espana", "unit": "EUR/MWh"},
    ),
    "Elexon": (
        "Europe/London",
        30,
        "SettlementDate,SettlementPeriod,CreatedDateTime,Price (GBP/MWh)",
        "{s.at:%F},{s.n},{s.utc_end:%FT%TZ},{s.price}",
        {},
    ),
    "Octopus": (
        "Europe/London",
        30,
        "value_exc_vat,value_inc_vat,valid_from,valid_to",
        "1,{s.price},{s.at:%FT%T%z},{s.end:%FT%T%z}",
        {"column": "inc vat", "unit": "GBP/MWh"},
    ),
    "ERCOT, day ahead": (
        "America/Chicago",
        60,
        "DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag",
        "{s.at:%m/%d/%Y},{s.he:02}:00,HB_NORTH,{s.price},{s.again}\n"
        "{s.at:%m/%d/%Y},{s.he:02}:00,HB_WEST,1,{s.again}",
        {"column": "HB_NORTH", "day_first": False},
    ),
    "ERCOT, real time": (
        "America/Chicago",
        15,
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Settlement Point Price",
        "{s.at:%F},{s.he},{s.quarter},{s.again},{s.price}",
        {},
    ),
    "CAISO": (
        "America/Los_Angeles",
        60,
        "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,OPR_DT,OPR_HR,NODE,LMP_TYPE,XML_DATA_ITEM,POS,MW",
        "{s.utc:%FT%T}-00:00,{s.utc_end:%FT%T}-00:00,{s.at:%F},{s.he},N,LMP,LMP_PRC,1,{s.price}\n"
        "{s.utc:%FT%T}-00:00,{s.utc_end:%FT%T}-00:00,{s.at:%F},{s.he},N,MCC,LMP_CONG_PRC,1,0.5",
        {"column": "LMP"},
    ),
    "NYISO": (
        "America/New_York",
        60,
        "Time Stamp,Name,PTID,LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)",
        "{s.at:%F %R},N.Y.C.,61761,{s.price},1.5\n{s.at:%F %R},WEST,61752,2.5,1.5",
        {"column": "N.Y.C. LBMP"},
    ),
    "PJM": (
        "America/Chicago",
        60,
        "datetime_beginning_ept,datetime_beginning_utc,pnode_id,total_lmp_da,congestion_price_da",
        "{s.at:%F %R},{s.utc:%F %R},1,{s.price},2\n{s.at:%F %R},{s.utc:%F %R},51,3,2",
        {"column": "1.total_lmp_da"},
    ),
    "SPP": (
        "America/Chicago",
        60,
        "Interval,GMTIntervalEnd,Settlement Location,LMP,MLC",
        "{s.end:%F %T},{s.utc_end:%F %T},HUB,{s.price},1",
        {},
    ),
    "CCEE": (
        "America/Sao_Paulo",
        60,
        "MES_REFERENCIA;SUBMERCADO;PERIODO_COMERCIALIZACAO;DIA;HORA;PLD_HORA",
        "{s.at:%Y%m};SUL;3{s.n:02};{s.at.day};{s.at.hour};{s.price}\n"
        "{s.at:%Y%m};SUDESTE;3{s.n:02};{s.at.day};{s.at.hour};1",
        {"column": "SUL"},
    ),
    "ends, by the option": (
        "Europe/Madrid",
        15,
        "Fecha y hora;Precio (€/MWh)",
        "{s.end:%F %R};{s.comma}",
        {"stamps": "end"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_row_for_each_step(saved, name):
    zone, minutes, heading, row, options = LAYOUTS[name]
    for day in AMERICA if zone.startswith("America") else EUROPE:
        day_steps = steps(day, ZoneInfo(zone), minutes)
        text = "\n".join([heading, *(row.format(s=step) for step in day_steps)])
        check(saved(text), day_steps, ZoneInfo(zone), **options)


@pytest.mark.parametrize(
    ("site", "clock", "heading", "row"),
    [
        (
            "Australia/Sydney",
            "Etc/GMT-10",
            "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE",
            "NSW1,{s.end:%Y/%m/%d %T},7000,{s.price},TRADE",
        ),
        ("America/Toronto", "Etc/GMT+5", "Date,Hour,HOEP,OR 30 Min", "{s.at:%F},{s.n},{s.price},1"),
        ("Europe/Lisbon", "Europe/Madrid", "OMIE\nFecha;Hora;€/MWh", "{s.at:%F};{s.n};{s.comma}"),
    ],
)
@pytest.mark.parametrize("month", [1, 7])
def test_a_market_may_keep_another_clock_than_the_site(saved, site, clock, heading, row, month):
    day_steps = steps(date(2026, month, 14), ZoneInfo(clock), 60)
    text = "\n".join([heading, *(row.format(s=step) for step in day_steps)])
    assert check(saved(text), day_steps, ZoneInfo(site)).reading.timezone == clock


@pytest.mark.parametrize(
    ("label", "minutes"),
    [
        ("{s.at.hour}", 60),
        ("{s.n}", 60),
        ("HE{s.he}", 60),
        ("Values_Hour{s.n:02}", 60),
        ("Hora {s.n}", 60),
        ("{s.at:%R}-{s.end:%R}", 60),
        ("{s.end:%R}", 30),
        ("{s.at:%R}", 30),
        ("H{s.he}Q{s.quarter}", 15),
    ],
)
def test_a_day_to_a_row(saved, label, minutes):
    day_steps = steps(EUROPE[0], MADRID, minutes)
    labels, prices = ";".join(label.format(s=s) for s in day_steps), [s.comma for s in day_steps]
    rows = [f"{day}/01/2026;{';'.join(prices)};99" for day in (13, 14)]
    text = "\n".join(["Precio (EUR/MWh)", f"Fecha;{labels};Media", *rows])
    check(saved(text), day_steps, MADRID)


@pytest.mark.parametrize("day", EUROPE)
def test_a_day_to_a_row_leaves_empty_the_hours_that_it_lacks(saved, day):
    day_steps = steps(day, MADRID, 60)
    row = [*(step.price for step in day_steps), "", ""][:25]
    text = f"date,{','.join(map(str, range(1, 26)))}\n{day},{','.join(row)}"
    check(saved(text), day_steps, MADRID, unit="EUR/MWh")


@pytest.mark.parametrize("day", EUROPE)
def test_a_series_to_a_row_with_its_date_in_the_title(saved, day):
    day_steps = steps(day, MADRID, 60)
    text = f"""Mercado;Emitido 13/01/2026 - 13:00;;{day:%d/%m/%Y};Precio (EUR/MWh);;

        ;{";".join(str(step.n) for step in day_steps)};
        Precio zona A (EUR/MWh);{";".join(step.comma for step in day_steps)};
        Precio zona B (EUR/MWh);{"1,0;" * len(day_steps)}"""
    check(saved(text), day_steps, MADRID, column="zona A")


def test_a_title_may_name_a_standard_time(saved):
    day_steps = steps(date(2026, 7, 14), ZoneInfo("Etc/GMT+5"), 60)
    text = f"""Day Ahead Market ExPost LMPs\n07/14/2026
        ,,,All Hours-Ending are Eastern Standard Time (EST)
        Node,Type,Value,{",".join(f"HE {step.n}" for step in day_steps)}
        ILLINOIS.HUB,Hub,LMP,{",".join(step.price for step in day_steps)}
        ILLINOIS.HUB,Hub,MCC{",0.5" * 24}"""
    reading = check(saved(text), day_steps, CHICAGO, column="ILLINOIS.HUB LMP").reading
    assert (reading.timezone, reading.closing) == ("UTC-05:00", True)


def test_a_tariff_may_list_only_its_changes(saved):
    rows = [f"2026-01-{day} {hour}:00,0.{hour}" for day in (13, 14) for hour in ("07", 17, 21, 23)]
    prices = read_prices(saved("\n".join(["time,price", *rows])), timezone=UTC)
    start = datetime(2026, 1, 14, tzinfo=UTC)
    found = prices.over(start, 86400).at(start.timestamp() + 3600 * np.arange(24)) * 3.6e6
    assert found.tolist() == pytest.approx(
        [0.23] * 7 + [0.07] * 10 + [0.17] * 4 + [0.21] * 2 + [0.23]
    )


def test_a_daily_profile_may_number_its_half_hours(saved):
    text = "period,price\n" + "".join(f"{n},{n}\n" for n in range(1, 49))
    day = read_prices(saved(text), timezone=UTC).day
    assert (day.at([0, 1800, 86399]) * 3.6e6).tolist() == pytest.approx([1, 2, 48])


def numbered(heading, numbers, day="2026-01-14", more=""):
    return "\n".join([heading, *(f"{day},{number},0.1{more}" for number in numbers)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (numbered("date,hour,price", range(1, 13)), "hour 1 may begin or end.*--stamps"),
        (numbered("date,period,price", range(1, 13)), "does not show their length"),
        (numbered("date,hour,price", range(1, 26)), ":26: has 25 hours on 2026-01-14.*--timezone"),
        (numbered("date,hour,price", range(1, 25), "2026-03-29"), "skip .*02:00.*--timezone"),
        (
            "time,price\n" + "".join(f"{s.end:%F %R},0.1\n" for s in steps(EUROPE[0], MADRID, 15)),
            "from 00:15 to midnight.*--stamps end",
        ),
        (
            numbered("date,hour,total_da,congestion_price", range(24), more=",0.2"),
            "--price-column: 'total_da', 'congestion_price'",
        ),
        (
            numbered("date,hour,energy_price,total_lmp_da", range(24), more=",0.2"),
            "--price-column: 'energy_price', 'total_lmp_da'",
        ),
    ],
)
def test_what_cannot_be_known_is_asked(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_prices(saved(text), timezone=MADRID)


@pytest.mark.parametrize("day", EUROPE)
def test_periods_that_are_named_p1_to_p24(saved, day):
    hours = steps(day, MADRID, 60)
    names, prices = ",".join(f"P{s.n}" for s in hours), ",".join(s.price for s in hours)
    check(saved(f"date,{names}\n{day},{prices}"), hours, MADRID, unit="EUR/MWh")
    rows = "".join(f"{day},P{s.n},{s.price}\n" for s in hours)
    check(saved(f"date,period,price (EUR/MWh)\n{rows}"), hours, MADRID)
