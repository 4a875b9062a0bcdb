"""A made-up town that is supplied by turns, of any size."""

import numpy as np


def town(zones: int = 100, seed: int = 1, supply: float = 0.7) -> dict:
    """Ten zones to a district tank. Two valves in three need more than their zone's mean flow."""
    random = np.random.default_rng(seed)
    people = random.integers(300, 3000, zones).tolist()
    flows = [each * 200 / 24 for each in people]
    empty = {"max_level": "5 m", "level": "0 m"}
    site = {
        "id": "town",
        "rota": {"days": 7, "shifts": 3},
        "sources": {"river": {"max_flow": f"{supply * sum(flows):.0f} L/h"}},
        "tanks": {"works": {"volume": f"{sum(people) * 0.05:.0f} m3", **empty}},
        "zones": {},
        "valves": {"intake": {"from": "river", "to": "works"}},
    }
    for k, (heads, flow) in enumerate(zip(people, flows, strict=True)):
        tank, zone = f"district-{k // 10}", f"zone-{k}"
        site["tanks"][tank] = {"volume": "900 m3", **empty}
        site["valves"][f"to-{tank}"] = {"from": "works", "to": tank}
        site["zones"][zone] = {
            "people": heads,
            "demand": f"{heads * 200} L/d",
            "storage": f"{heads / 4} m3",
        }
        least = random.uniform(0.8, 1.8) * flow if k % 3 else 0.0
        limits = {"min_flow": f"{least:.0f} L/h", "max_flow": f"{3 * flow:.0f} L/h"}
        site["valves"][f"to-{zone}"] = {"from": tank, "to": zone, **limits}
    return site
