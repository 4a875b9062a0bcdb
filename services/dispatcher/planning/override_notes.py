"""Saying in a plan which overrides it was made around, and which limits break under them."""

from msgspec.structs import replace

from dispatch.plan import Plan
from services.dispatcher.job import Job
from services.dispatcher.overrides import Override, Reserve
from services.dispatcher.supply import tanks_drawn, tanks_fed


def with_override_notes(job: Job, plan: Plan) -> Plan:
    site = job.site
    held: list[Override | Reserve] = [*job.overrides, *job.reserves]
    reach = {each.in_words(site): _reach(job, each) for each in held}
    violations = []
    for each in plan.violations:
        # A pressure may depend on any pump.
        near = [w for w, on in reach.items() if each.asset in on or each.limit == "min_pressure"]
        told = f", under an override: {' and '.join(near)}" if near else ""
        violations.append(replace(each, message=each.message + told * (told not in each.message)))
    notes = [f"It is made around an override: {words}." for words in reach]
    return replace(plan, violations=violations, notes=[*plan.notes, *notes])


def _reach(job: Job, held: Override | Reserve) -> set[str]:
    """The asset, what a pump draws from, the tanks that it fills, and all that lives on those."""
    site = job.site
    if isinstance(held, Reserve):
        return {held.asset}
    reach = {held.asset, *tanks_fed(site, held.asset)}
    for _ in site.pumps:
        reach |= {t for n, p in site.pumps.items() if p.start in reach for t in tanks_fed(site, n)}
    zones = {zone for zone, tanks in tanks_drawn(site).items() if reach.intersection(tanks)}
    return reach | zones | {site.pumps[held.asset].start, site.pumps[held.asset].end}
