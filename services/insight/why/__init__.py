"""A plan's explanation, drawn from the plan's own data."""

import re
from collections.abc import Sequence

from msgspec import Struct

from dispatch.plan import Plan
from dispatch.site.schema import Site
from services.dispatcher.overrides import Override
from services.insight.why.binding import Binding, binding_limits
from services.insight.why.evidence import Evidence, steers
from services.insight.why.summary import summarise
from services.insight.why.switches import Explained, switch_reasons
from services.insight.why.valves import valve_reasons
from services.words import duration, sentence


class Why(Struct, frozen=True):
    plan: str
    summary: str
    trigger: list[str]
    changes: list[str]
    binding: list[Binding]
    switches: list[Explained]


def why(
    site: Site, plan: Plan, changes: Sequence[str] = (), overrides: Sequence[Override] = ()
) -> Why:
    evidence = Evidence(site, plan, overrides)
    # Under the site's own controls, a level at a limit is no choice of the plan's.
    limits = [each for each in binding_limits(evidence) if each.broken or steers(plan)]
    said = " ".join(summarise(evidence))
    each = sorted(
        [*switch_reasons(evidence), *valve_reasons(evidence)], key=lambda switch: switch.at
    )
    return Why(plan.id, said, _trigger(site, plan), [*changes], limits, each)


def _trigger(site: Site, plan: Plan) -> list[str]:
    """Its causes, and then what the dispatcher made of them."""
    routine = {
        "timer": f"the regular review, every {duration(site.planning.replan_every)}",
        "first": "the site's first plan",
    }
    causes = [routine.get(cause.kind, cause.message) for cause in plan.causes]
    known = {part for cause in plan.causes for part in cause.message.split("; ")}
    rest = [
        part
        for part in plan.cause.split("; ")
        if part and part not in known and not re.fullmatch(r"and \d+ more", part)
    ]
    return [sentence(each) for each in dict.fromkeys([*causes, *rest]) if each]
