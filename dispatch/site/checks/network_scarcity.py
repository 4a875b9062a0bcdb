"""Supply zones, rotas and drought rules fit the kind of site: an .inp file, or a mass balance."""

from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING

from dispatch.site.mistakes import Mistake, unknown
from dispatch.site.schema import Site
from dispatch.site.supply_zones import Partition

if TYPE_CHECKING:
    from dispatch.site.network_file import NetworkFile

_ONLY_INP = "is for sites with an .inp file"


def mistakes(site: Site, inp: "NetworkFile | None") -> Iterator[Mistake]:
    return chain(_zones(site, inp), _drought_rules(site)) if inp else _without_a_network(site)


def _without_a_network(site: Site) -> Iterator[Mistake]:
    if site.supply_zones:
        yield Mistake(("supply_zones",), f"{_ONLY_INP}; use `zones`")
    if site.rota and site.rota.valves:
        yield Mistake(("rota", "valves"), f"{_ONLY_INP}; this rota switches every valve")
    for name, reservoir in site.reservoirs.items():
        for key in sorted({"capacity", "storage"} & reservoir.model_fields_set):
            yield Mistake(("drought", "reservoirs", name, key), f"{_ONLY_INP}; its tank says that")


def _zones(site: Site, inp: "NetworkFile") -> Iterator[Mistake]:
    if site.supply_zones:
        yield from Partition(site, inp.links, inp.closed, inp.customers).mistakes()
    for name in site.supply_zones:
        if name in site.sources or name in site.tanks:
            yield Mistake(("supply_zones", name), f"the network already uses the name {name!r}")
    if site.rota:
        valves = dict.fromkeys(name for name in inp.links if name not in site.pumps)
        for name in site.rota.valves:
            yield from unknown(("rota", "valves"), name, "pipe or valve", valves)
        if not site.supply_zones:
            yield Mistake(("rota",), "needs `supply_zones`, with the valves that supply each")
    for name in site.rota_valves:
        if name in inp.check_valves:
            cause = f"{name!r} is a check valve, which EPANET cannot switch; name a link beside it"
            is_extra = site.rota and name in site.rota.valves
            yield Mistake(("rota", "valves") if is_extra else ("supply_zones",), cause)


def _drought_rules(site: Site) -> Iterator[Mistake]:
    for name, reservoir in site.reservoirs.items():
        if not reservoir.capacity:
            yield Mistake(("drought", "reservoirs", name), "needs a `capacity`, such as 2 hm3")
    if site.drought and site.drought.alternatives:
        cause = "are for mass-balance models; compare two .inp files instead"
        yield Mistake(("drought", "alternatives"), cause)
