"""The gauges that each site has, and their text."""

from collections.abc import Iterable
from functools import cache

# A gauge's name, its value, and the values of its labels besides `site`.
Sample = tuple[str, float, *tuple[str, ...]]

_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

# Each one's meaning, and the names of those labels.
GAUGES = {
    "site_info": ("1 for each site, with the unit of its costs.", "currency"),
    "replan_interval_seconds": ("How often the site is planned when nothing happens.",),
    "tank_reserve_meters": ("The level that plans keep a tank above.", "tank"),
    "tank_top_meters": ("The level at which a tank is full.", "tank"),
    "tank_level_meters": ("A tank's newest level, unless it is marked bad.", "tank"),
    "tank_level_age_seconds": ("The age of that level, on the site's clock.", "tank"),
    "tank_level_estimate_meters": ("The twin's estimate, while a level is not measured.", "tank"),
    "tank_level_sigma_meters": ("The doubt in a tank's level; 0 while it is measured.", "tank"),
    "telemetry_age_seconds": ("How far the twin's newest frame is behind the site's clock.",),
    "sensor_age_seconds": ("The age of the oldest reading of each quantity.", "quantity"),
    "faulty_readings": ("Points whose newest reading has a fault.", "fault"),
    "pumps_running": ("How many of a station's pumps were last seen to run.", "pump"),
    "pumps_out_of_service": ("Pumps that the twin has seen trip.",),
    "asset_failed": ("1 for a pump or a plant that has tripped or missed an order.", "asset"),
    "clock_lead_seconds": ("How far the site's clock is ahead of the wall clock.",),
    "unknown_tags": ("Tags received that the site does not know, up to 100.",),
    "plan_status": ("1 for the running plan's status, 0 for the others.", "status"),
    "plan_age_seconds": ("Time since the running plan began, on the site's clock.",),
    "plan_cost": ("The running plan's cost over its horizon, in the site's currency.",),
    "plan_baseline_cost": ("The cost of the site's own controls over the same horizon.",),
    "plan_energy_joules": ("The running plan's pumping energy over its horizon.",),
    "plan_baseline_energy_joules": ("That of the site's own controls over the same horizon.",),
    "plan_violations": ("Limits that the running plan breaks.",),
    "plan_demand_cubic_meters": ("What a zone wants over the running plan's horizon.", "zone"),
    "plan_shortfall_cubic_meters": ("How much of that it will not get.", "zone"),
    "plan_ration_cubic_meters": ("What may be drawn from a reservoir in a day.", "tank"),
    "drought_stage": ("How many of its bands' limits a reservoir is below.", "tank"),
    "today_cost": ("What the site has spent since local midnight.",),
    "today_baseline_cost": ("What its own controls would have spent.",),
    "today_energy_joules": ("Its pumping energy since local midnight.",),
    "control_mode": ("1 for the site's mode, 0 for the others.", "mode"),
    "proposal_waiting": ("1 while a plan waits for approval.",),
    "overrides": ("Forced pumps and changed reserves that are in force.", "kind"),
    "heartbeat_alive": ("1 while the dispatcher's last beat has not run out.",),
    "heartbeat_age_seconds": ("Time since that beat.",),
}


def exposition(samples: Iterable[tuple[str, Sample]]) -> bytes:
    """Prometheus's text format. The client library checks every name of every series anew, which
    for many sites takes longer than all the rest of a scrape.
    """
    lines = {
        name: [f"# HELP clearwell_{name} {meaning}\n# TYPE clearwell_{name} gauge\n"]
        for name, (meaning, *_) in GAUGES.items()
    }
    for site, (name, value, *labels) in samples:
        lines[name].append(f"{_series(name, site, *labels)} {float(value)}\n")
    return "".join(map("".join, lines.values())).encode()


@cache
def _series(name: str, *values: str) -> str:
    pairs = sorted(zip(("site", *GAUGES[name][1:]), values, strict=True))
    labels = ",".join(f'{label}="{value.translate(_ESCAPES)}"' for label, value in pairs)
    return f"clearwell_{name}{{{labels}}}"
