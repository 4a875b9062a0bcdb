"""Operators' overrides of a pump's state and of a tank's reserve, and how plans follow them."""

from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from dispatch.inp.controls import open_setting, settings_given
from dispatch.inp.toolkit import Project
from dispatch.interlocks import excluded_by, interlocked_with
from dispatch.language import N_, english
from dispatch.plan import Plan
from dispatch.schedule import Switch, in_force, tidy
from dispatch.site.operation import Outage
from dispatch.site.schema import Site, per_site
from dispatch.state import Forced

PumpState = Literal["on", "off", "out"]
IDLE = [Switch(0, 0)]


class Override(Struct, frozen=True):
    """A pump or station that is forced `on` or `off`, or is `out` of service.

    With `running`, exactly so many pumps are `on`, or so many stay in service while it is `out`.
    """

    asset: str
    state: PumpState
    running: int | None
    until: datetime
    by: str = ""
    note: str = ""

    @property
    def least(self) -> int:
        return (self.running or 1) if self.state == "on" else 0

    @property
    def most(self) -> int | None:
        return self.running if self.state == "on" else self.running or 0

    def allowed(self, wanted: int) -> int:
        """The number of running pumps from `least` to `most` that is nearest to `wanted`."""
        return max(self.least, wanted if self.most is None else min(wanted, self.most))

    def fits(self, site: Site) -> bool:
        return self.asset in site.pumps and (self.running or 0) <= site.pumps[self.asset].count

    def in_words(self, site: Site) -> str:
        what = {"on": N_("forced on"), "off": N_("forced off"), "out": N_("out of service")}[
            self.state
        ]
        if self.running and site.pumps[self.asset].count > 1:
            words = (
                N_("{what} ({count} running)")
                if self.state == "on"
                else N_("{what} ({count} left in service)")
            )
            what = words.format(what=what, count=self.running)
        return _until(site, english("pump {asset} {why}", asset=self.asset, why=what), self.until)


class Reserve(Struct, frozen=True):
    """The level that plans keep a tank above, in place of the site file's."""

    asset: str
    level_m: float
    until: datetime | None = None
    by: str = ""
    note: str = ""

    def fits(self, site: Site) -> bool:
        tank = site.tanks.get(self.asset)
        return tank is not None and tank.min_level <= self.level_m < tank.max_level

    def in_words(self, site: Site) -> str:
        return _until(
            site,
            english(
                "the reserve of tank {tank} at {level}",
                tank=self.asset,
                level=f"{self.level_m:g} m",
            ),
            self.until,
        )


def with_reserves(site: Site, reserves: Iterable[Reserve]) -> Site:
    changed = {}
    for each in reserves:
        if (tank := site.tanks.get(each.asset)) and each.fits(site):
            share = (each.level_m - tank.min_level) / (tank.max_level - tank.min_level)
            changed[each.asset] = tank.model_copy(update={"reserve": share})
    return site.model_copy(update={"tanks": site.tanks | changed}) if changed else site


def with_pumps_held_off(site: Site, overrides: Iterable[Override], now: datetime) -> Site:
    """For the planner, a pump that must not run has an outage."""
    outages = [
        Outage.model_construct(asset=each.asset, start=now, end=each.until, count=out)
        for each in overrides
        if each.most is not None and (out := site.pumps[each.asset].count - each.most)
    ]
    return site.model_copy(update={"outages": [*site.outages, *outages]}) if outages else site


def forced_on(overrides: Iterable[Override]) -> dict[str, Forced]:
    return {each.asset: Forced(each.until, each.least) for each in overrides if each.least}


class FollowingOverride(Override, frozen=True):
    """What an override means for a link that is interlocked with its pump. It is never stored."""

    setting: float | None = None


def with_followers(site: Site, overrides: Iterable[Override]) -> list[Override]:
    """The overrides, and those of the links that interlocks tie to their pumps.

    A pump that is held off stops no other pump, because supply may need that one.
    """
    found = {each.asset: each for each in overrides}
    for each in list(found.values()):
        tied, is_on = interlocked_with(site, each.asset), each.state == "on"
        if not is_on and tied.keys() & site.pumps.keys():
            continue
        states = {name: is_on != inverted for name, inverted in tied.items()}
        states |= dict.fromkeys(excluded_by(site, each.asset) if is_on else (), False)
        for name, runs in states.items():
            state: PumpState = "on" if runs else "off"
            setting = _open_settings(site).get(name) if runs else None
            follower = FollowingOverride(name, state, None, each.until, setting=setting)
            found.setdefault(name, follower)
    return list(found.values())


@per_site
def _open_settings(site: Site) -> dict[str, float | None]:
    """The setting that local control opens each switched valve to."""
    if not site.network:
        return {}
    with Project(site.network) as project:
        given, found = settings_given(project), {}
        for name in site.valves:
            link = project.links[name]
            opened = (each for each in given.get(link, ()) if each.running)
            found[name] = next(opened, open_setting(project, link)).speed
        return found


def setting_under(override: Override) -> float | None:
    return override.setting if isinstance(override, FollowingOverride) else None


def plan_under_overrides(site: Site, plan: Plan, overrides: Iterable[Override]) -> Plan:
    switches = dict(plan.schedule.switches)
    for each in with_followers(site, overrides):
        planned = switches.get(each.asset, IDLE)
        switches[each.asset] = switches_under_override(planned, each, plan.start, plan.horizon_s)
    return replace(plan, schedule=replace(plan.schedule, switches=switches))


def switches_under_override(
    switches: list[Switch], override: Override, start: datetime, horizon_s: int, begins_s: int = 0
) -> list[Switch]:
    """Switch times count from `start`. The override applies from `begins_s` until it ends."""
    ends_s = round((override.until - start).total_seconds())

    def within(switch: Switch) -> Switch:
        if (running := override.allowed(switch.running)) == switch.running:
            return switch
        return Switch(switch.at_s, running, setting_under(override))

    edges = {max(at_s, 0) for at_s in (begins_s, ends_s) if at_s < horizon_s}
    times = sorted(edges.union(switch.at_s for switch in switches))
    cut = (replace(in_force(switches, at_s), at_s=at_s) for at_s in times)
    return tidy(within(each) if begins_s <= each.at_s < ends_s else each for each in cut)


def _until(site: Site, what: str, until: datetime | None) -> str:
    if not until:
        return what
    return english(
        "{what} until {until:%a %d %b %H:%M}", what=what, until=until.astimezone(site.zone_info)
    )
