"""A site file's keys laid over what an EPANET file says."""

from collections.abc import Iterator, Mapping
from typing import Any

from dispatch.site.epanet_import import Outline
from dispatch.site.mistakes import Mistake, Place, unknown

_ASSETS = {"sources": "reservoir", "tanks": "tank", "pumps": "pump", "valves": "pipe or valve"}
_FROM_THE_FILE = {
    "tanks": {"min_level", "max_level", "area", "diameter", "volume", "volume_curve"},
    "pumps": {"from", "to", "count", "flow", "head", "power", "efficiency", "modes", "rule"},
    "valves": {"from", "to", "min_flow", "max_flow"},
}
_SECTIONS_FROM_THE_FILE = ("junctions", "zones", "pipes", "start_clock")


def lay_over(own: dict[str, Any], outline: Outline) -> tuple[dict[str, Any], list[Mistake]]:
    """The merged site, without whatever the mistakes are about."""
    merged, mistakes = dict(outline.data), []
    for key, value in own.items():
        if value in ("", None) and key in (*_ASSETS, "patterns", "tariffs"):
            continue
        if key in _SECTIONS_FROM_THE_FILE:
            mistakes.append(_not_yours((key,)))
        elif key in _ASSETS and isinstance(value, dict):
            merged[key] = dict(outline.data.get(key, {}))
            mistakes += _lay_assets(key, value, merged[key], outline)
        elif key == "patterns" and isinstance(value, dict):
            theirs = outline.data.get(key, {})
            cause = "the network file has a pattern of this name; choose another"
            mistakes += [Mistake((key, name), cause) for name in value if name in theirs]
            merged[key] = value | theirs
        else:
            merged[key] = value
    if own.get("tariffs") not in ("", None) and isinstance(merged.get("pumps"), dict):
        merged["pumps"] = _off_the_files_tariffs(merged["pumps"], own.get("pumps") or {})
    return merged, mistakes


def _lay_assets(
    section: str, own: dict[str, Any], assets: dict[str, Any], outline: Outline
) -> Iterator[Mistake]:
    known: Mapping[str, Any] = dict(assets)
    if section == "valves":
        pumps = outline.data.get("pumps", {})
        links = {n: ends for n, ends in outline.links.items() if n not in pumps}
        known = {n: {"from": start, "to": end} for n, (start, end) in links.items()} | assets
    fixed = _FROM_THE_FILE.get(section, set())
    for name, keys in own.items():
        if name not in known:
            for mistake in unknown((section, name), name, _ASSETS[section], known):
                yield mistake._replace(cause=mistake.cause.replace("there is", "the network has"))
        elif isinstance(keys := keys or {}, dict):
            yield from (_not_yours((section, name, key)) for key in keys if key in fixed)
            assets[name] = (known[name] or {}) | {k: v for k, v in keys.items() if k not in fixed}
        else:
            assets[name] = keys


def _off_the_files_tariffs(pumps: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    return {
        name: pump | {"tariff": (own.get(name) or {}).get("tariff")}
        if isinstance(pump, dict)
        else pump
        for name, pump in pumps.items()
    }


def _not_yours(place: Place) -> Mistake:
    return Mistake(place, "comes from the network file; change it there")
