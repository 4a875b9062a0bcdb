"""The sites of the console's tests. All of them are made up."""

from importlib.resources import files
from pathlib import Path

from dispatch.site.load import load_site
from tests.services.console.rig import made_up

TANK, PUMP = "__proto__", "<img src=x onerror=alert(1)>"
OTHER_TANK, OTHER_PUMP, PLANT, ZONE = "constructor", "=1+1", "<script>", "a/b \"c\" 'd' \\"
HOSTILE_ID = "<b>&x=1#?%20"

_LIFT = {"flow": "20 L/s", "power": "10 kW"}
_TOWER = {"area": "100 m2", "max_level": "8 m", "level": "4 m"}


def _example(name, **changes):
    site = load_site(Path(str(files("services") / "examples" / name)))
    planning = site.planning.model_copy(update={"time_limit": 1.0})
    return site.model_copy(update={"planning": planning} | changes)


SITES = [
    *map(made_up, ["glance", "reserve", "mode", "restore", "trust", "what-if", "steady", "keys"]),
    *map(made_up, ["cut", "hung", "old-plan", "unanswered", "fallback", "new", "today", "loaded"]),
    made_up("eased"),
    *map(made_up, ["outage", "planned"]),
    made_up("past", timezone="America/Sao_Paulo"),
    made_up(
        "dry",
        drought={
            "reservoirs": {"tower": {"bands": [{"name": "alert", "below": 0.5, "supply": 0.8}]}}
        },
    ),
    made_up("force", timezone="Asia/Kathmandu"),
    made_up("station", pumps={"lift": {"from": "well", "to": "tower", "count": 3} | _LIFT}),
    made_up("duty", pumps={"lift": {"from": "well", "to": "tower", "head": "40 m"} | _LIFT}),
    made_up("advice", "advisory"),
    made_up("approve", "approve-first"),
    made_up("superseded", "approve-first"),
    made_up("lapsed", "approve-first"),
    made_up("no-tariff", tariffs={}),
    made_up("pulse", control={"mode": "automatic", "heartbeat_lasts": "5 s"}),
    made_up(
        HOSTILE_ID,
        plants={PLANT: {"capacity": "50 L/s"}},
        tanks={TANK: _TOWER, OTHER_TANK: _TOWER},
        zones={ZONE: {"demand": "10 L/s"}},
        pumps={
            PUMP: {"from": PLANT, "to": TANK} | _LIFT,
            OTHER_PUMP: {"from": TANK, "to": OTHER_TANK} | _LIFT,
        },
        pipes={"in": {"from": "well", "to": PLANT}, "out": {"from": OTHER_TANK, "to": ZONE}},
    ),
    _example("hillside.yaml"),
    _example("riverside.inp"),
    load_site(Path(__file__).parents[3] / "examples" / "catende" / "case-01.yaml"),
]
