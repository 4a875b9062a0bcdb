"""A site's districts and demand zones, and their demand by the site's patterns."""

from datetime import datetime

from dispatch.forecast import Forecast
from dispatch.series import Steps
from dispatch.simulation.epanet.districts import District, districts
from dispatch.site.network_file import NetworkFile, read_network
from dispatch.site.schema import Site, per_site

# Normal demand may be this many times the stated one: with a pattern, and with only a mean.
ABOVE_PATTERN, ABOVE_MEAN = 1.35, 1.75


@per_site
def network_of(site: Site) -> NetworkFile:
    assert site.network
    return read_network(site.network)


@per_site
def site_districts(site: Site) -> dict[str, District]:
    return districts(site) if site.network else {}


def zone_names(site: Site) -> list[str]:
    """The zones of a mass-balance model, or the districts of an .inp file that have a demand."""
    return [*site.zones, *(name for name, each in site_districts(site).items() if each.demands)]


def pattern_demand(site: Site, zone: str, start: datetime, seconds: float) -> Steps:
    """A zone's demand by the site's own patterns."""
    if zone in site.zones:
        return Forecast().demand(site, zone, start, seconds)
    return site_districts(site)[zone].demand(site, start, seconds)


def peak_demand(site: Site, zone: str) -> float:
    """A zone's highest demand by the site's patterns."""
    if zone not in site.zones:
        return sum(abs(q) * max(each.values) for q, each in site_districts(site)[zone].demands)
    usual = site.zones[zone]
    factor = max(site.patterns[usual.pattern].values) if usual.pattern else ABOVE_MEAN
    return usual.demand * factor
