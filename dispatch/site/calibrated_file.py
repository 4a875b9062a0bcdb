"""A calibrated site as a site file: the user's own keys and units, with the fitted values."""

import re
from pathlib import Path
from typing import Any

import yaml

from dispatch.calibration import PumpCorrection
from dispatch.site.document import Document
from dispatch.site.links import Pump
from dispatch.site.scada import USUAL_UNITS, Tag, units_of
from dispatch.site.schema import Site
from dispatch.site.starter import path_from
from dispatch.units import scaled

Data = dict[str, Any]

_HEAD = "# Written by `clearwell calibrate`. The comments of the original file are not kept.\n"
_UNQUOTED = {"int": r"-?(0|[1-9]\d*)", "float": r"-?\d+\.\d+", "bool": "true|false"}


def calibrated_site_file(
    document: Document, site: Site, folder: Path, network: str, columns: dict[str, Tag]
) -> str:
    """The text of a file in `folder`, for the calibrated `site` of a document.

    An .inp site gets `network` as its file. `columns` are the tags by which the history was read.
    """
    data = {"version": "1", "id": site.id} | _unshared(document.data)
    if site.network:
        data["network"] = network
    else:
        _correct_assets(data, site)
    for name, metres in site.calibration.offsets.items():
        _correct_tags(data, site, name, metres, columns)
    for kind, gateway in site.gateways:
        for key, file in gateway or ():
            if isinstance(file, Path) and not file.is_absolute():
                data["gateways"][kind][key] = path_from(folder, document.path.parent / file)
    style: Data = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}
    return f"{_HEAD}{yaml.dump(data, Dumper=_TextDumper, width=100, **style)}"


class _TextDumper(yaml.SafeDumper):
    """A site file's values are all text. Plain numbers and truth values need no quotes."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        kinds = (kind for kind, form in _UNQUOTED.items() if re.fullmatch(form, data))
        return self.represent_scalar(f"tag:yaml.org,2002:{next(kinds, 'str')}", data)


_TextDumper.add_representer(str, _TextDumper.represent_str)


def _unshared(value: Any) -> Any:
    """A deep copy in which YAML's aliases share nothing, so that each asset can change alone."""
    if isinstance(value, dict):
        return {key: _unshared(item) for key, item in value.items()}
    return [_unshared(item) for item in value] if isinstance(value, list) else value


def _correct_assets(data: Data, site: Site) -> None:
    for name, correction in site.calibration.pumps.items():
        _correct_pump(data["pumps"][name], site.pumps[name], correction)
    for name, factor in site.calibration.areas.items():
        tank = data["tanks"][name]
        _scale(tank, area=factor, volume=factor, diameter=factor**0.5)
        for point in tank.get("volume_curve") or ():
            point[1] = scaled(point[1], factor)
    for name, demand in site.calibration.demands.items():
        zone, title = data["zones"][name], site.zones[name].pattern
        _scale(zone, demand=demand.scale)
        if title and (demand.harmonics or demand.delay_s or demand.smoothing):
            pattern = site.patterns[title]
            written: Data = {"values": [f"{value:.4g}" for value in pattern.values]}
            written |= {"step": f"{pattern.step:.12g} s"}
            written |= {"shift": f"{pattern.shift:.12g} s"} if pattern.shift else {}
            data["patterns"] = (data.get("patterns") or {}) | {title: written}
            zone["pattern"] = title


def _correct_pump(written: Data, pump: Pump, by: PumpCorrection) -> None:
    """No efficiency is above 1. If the power is lower than that allows, the head was too high."""
    efficiency, duties = pump.efficiency * by.efficiency, [written, *(written.get("modes") or ())]
    for duty in duties:
        _scale(duty, flow=by.flow, power=by.flow / by.efficiency, head=1 / max(efficiency, 1))
    if by.efficiency != 1 and any(duty.get("head") for duty in duties):
        written["efficiency"] = f"{100 * min(efficiency, 1):.4g}%"


def _scale(written: Data, **factors: float) -> None:
    for key, factor in factors.items():
        if written.get(key) and factor != 1:
            written[key] = scaled(written[key], factor)


def _correct_tags(
    data: Data, site: Site, tank: str, metres: float, columns: dict[str, Tag]
) -> None:
    """Take a sensor's offset off each tag of its level, and off the history's column."""
    point, written = f"{tank}.level", data.get("tags") or {}
    tags = {name: tag for name, tag in site.tags.items() if tag.measures == point}
    tags = tags or {point: Tag(measures=point)}
    tags |= {name: tag for name, tag in columns.items() if tag.measures == point}
    for name, tag in tags.items():
        unit = units_of("level")[tag.unit or USUAL_UNITS["level"]]
        unit *= site.tanks[tank].max_level if tag.unit == "%" else 1
        entry = written[name] if isinstance(written.get(name), dict) else {"measures": point}
        entry |= {"unit": tag.unit} if tag.unit else {}
        entry |= {"scale": f"{tag.scale:.12g}"} if tag.scale != 1 else {}
        written[name] = entry | {"offset": f"{tag.offset - metres / unit:.5g}"}
    data["tags"] = written
