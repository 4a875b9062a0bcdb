"""The first site file for a network: its assets by name, and examples to uncomment."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from dispatch.errors import InputError
from dispatch.site.schema import Site

_HEAD = """\
# A Clearwell site: what the EPANET file cannot say. Every quantity carries its unit.
# The numbers in the examples are made up. After an edit, run `clearwell check` on this file.
version: 1
id: {id}
network: {network}
timezone: UTC  # the clock of the tariffs and demand patterns, such as Europe/Lisbon
# currency: EUR

# These limits hold wherever an asset sets none of its own.
planning:
  # reserve: 20%  # of each tank's range, kept above its lowest level; 10% by default
  end: start  # tanks end no lower than they start; `own` allows what local control leaves
  max_starts: 6  # of each pump in a day
  min_run: 15 min
  min_rest: 15 min
  # service_pressure: 14 m  # for every customer, unless local control gives it less
  # min_pressure: {{some-junction: 20 m}}
"""

_TARIFFS = """\
# {state}
# tariffs:
#   grid:
#     demand_charge: 9 /kW
#     rates:
#       - {{from: 07:00, price: 0.18 /kWh}}
#       - {{from: 23:00, price: 0.09 /kWh}}
"""


def starter(site: Site, folder: Path) -> str:
    """The text of a site file, to be kept in `folder`, over the network of a bare site."""
    assert site.network
    network = path_from(folder, site.network)
    if re.search("[\udc80-\udcff]", network):
        raise InputError("is not named in UTF-8, as a site file needs; rename it", network)
    head = _HEAD.format(id=_name(site.id), network=_name(network))
    state = "The network has no prices. Without a tariff or --prices, plans are for least energy."
    if site.tariffs:
        state = "The network's own prices hold. A tariff here replaces them."
    return "\n".join([head, _TARIFFS.format(state=state), *_assets(site)])


def _assets(site: Site) -> Iterator[str]:
    if site.pumps:
        pumps = {name: f"{pump.start} to {pump.end}" for name, pump in site.pumps.items()}
        yield _section("pumps", "{max_starts: 4, min_run: 1 h, speeds: [0.8, 0.9, 1]}", pumps)
    if site.tanks:
        tanks = {
            name: f"{tank.min_level:.2f} m to {tank.max_level:.2f} m, {tank.capacity:,.0f} m3"
            for name, tank in site.tanks.items()
        }
        yield _section("tanks", "{reserve: 30%, turnover: 25%}", tanks)
    if site.sources:
        sources = dict.fromkeys(site.sources, "a reservoir")
        yield _section("sources", "{fee: 0.03 /m3, daily_yield: 5000 m3}", sources)
        first = _name(next(iter(site.sources)))
        yield f"# plants:\n#   treatment-works: {{at: {first}, cost: 0.11 /m3}}\n"
    if site.tanks:
        level = _name(f"{next(iter(site.tanks))}.level")
        yield f"# SCADA tags, and what each measures.\n# tags:\n#   LT-101: {level}\n"


def _section(heading: str, example: str, remarks: dict[str, str]) -> str:
    lines = (f"  {_name(name)}: {{}}  # {_comment(remark)}\n" for name, remark in remarks.items())
    return f"# For example: {example}\n{heading}:\n{''.join(lines)}"


def _name(name: str) -> str:
    """Quoted unless it is text to any YAML reader, so that editors agree with us."""
    if re.fullmatch(r"(?!\d)[\w./][\w./-]*", name) and yaml.safe_load(name) == name:
        return name
    return yaml.safe_dump(name, default_style='"', allow_unicode=True, width=10_000).strip()


def _comment(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def path_from(folder: Path, network: Path) -> str:
    """Relative where the two are likely to be moved together."""
    folder, network = folder.resolve(), network.resolve()
    if folder.parts[:2] != network.parts[:2]:
        return network.as_posix()
    return Path(os.path.relpath(network, folder)).as_posix()
