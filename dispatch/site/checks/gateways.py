"""A gateway reads something, writes only to controllable assets, and protects its password."""

import re
from collections.abc import Iterator
from typing import Any

from dispatch.site.mistakes import KeyPath, Mistake, unknown
from dispatch.site.scada import (
    Folder,
    Gateway,
    Modbus,
    ModbusOutputs,
    Mqtt,
    OpcUa,
    Outputs,
    Register,
    Sql,
)
from dispatch.site.schema import Site, time_zone
from dispatch.units import UNITS

_KIND = "pump, valve, pipe or plant"
_PARAMETER = re.compile(r"(?<![:\w\\]):(\w+)(?!:)")  # as SQLAlchemy finds them


def mistakes(site: Site, whole: bool) -> Iterator[Mistake]:
    opcua, mqtt, modbus = site.gateways.opcua, site.gateways.mqtt, site.gateways.modbus
    for name, tag in site.tags.items():
        if tag.field and not tag.topic:
            yield Mistake(("tags", name, "field"), "needs a `topic`")
    if opcua:
        yield from _opcua_security(opcua, ("gateways", "opcua"))
        yield from _opcua_writes(site, opcua, ("gateways", "opcua"))
        if whole and not any(tag.node for tag in site.tags.values()) and not opcua.writes:
            yield Mistake(("gateways", "opcua"), "has nothing to do; give a tag a `node`")
    if mqtt:
        yield from _mqtt(site, mqtt, ("gateways", "mqtt"))
        if whole and not any(t.topic for t in site.tags.values()) and not mqtt.frames + mqtt.writes:
            cause = "has nothing to do; give a tag a `topic`, or list topics under `frames`"
            yield Mistake(("gateways", "mqtt"), cause)
    if modbus:
        yield from _modbus_line(modbus, ("gateways", "modbus"))
        yield from _modbus_writes(site, modbus, ("gateways", "modbus"))
        if whole and not any(tag.modbus for tag in site.tags.values()) and not modbus.writes:
            cause = "has nothing to do; give a tag a register, as in `modbus: {holding: 0}`"
            yield Mistake(("gateways", "modbus"), cause)
    yield from _steered_twice(opcua, mqtt, modbus)
    yield from _table_gateways(site, whole)


def _table_gateways(site: Site, whole: bool) -> Iterator[Mistake]:
    if sql := site.gateways.sql:
        yield from _sql(sql, ("gateways", "sql"))
    if folder := site.gateways.folder:
        yield from _folder(folder, ("gateways", "folder"))
    for key, section in (("sql", sql), ("folder", folder)):
        for position, name in enumerate(section.tags if section and whole else ()):
            yield from unknown(("gateways", key, "tags", position), name, "tag", site.tags)


def _steered_twice(
    opcua: OpcUa | None, mqtt: Mqtt | None, modbus: Modbus | None
) -> Iterator[Mistake]:
    through = dict.fromkeys(opcua.writes if opcua else (), "OPC UA")
    for position, name in enumerate(mqtt.writes if mqtt else ()):
        if through.setdefault(name, "MQTT") != "MQTT":
            cause = f"{name!r} is already steered through OPC UA"
            yield Mistake(("gateways", "mqtt", "writes", position), cause)
    for name in modbus.writes if modbus else ():
        if name in through:
            cause = f"is already steered through {through[name]}; remove one of the two"
            yield Mistake(("gateways", "modbus", "writes", name), cause)


def _given(gateway: Gateway, *keys: str) -> list[str]:
    return [key for key in keys if getattr(gateway, key)]


def _opcua_security(opcua: OpcUa, place: KeyPath) -> Iterator[Mistake]:
    files = ("certificate", "private_key", "server_certificate")
    if opcua.security == "none":
        for key in _given(opcua, *files):
            yield Mistake((*place, key), "is not used with `security: none`")
        if opcua.user:
            cause = "its password could be read on the way; remove `security: none`"
            yield Mistake((*place, "user"), cause)
    elif missing := [f"`{key}`" for key in files if not getattr(opcua, key)]:
        yield Mistake(place, f"needs {' and '.join(missing)}, or else `security: none`")


def _written(plc: OpcUa | Modbus, place: KeyPath) -> dict[KeyPath, Any]:
    """Each node or register that a gateway writes."""
    written = {(*place, key): getattr(plc, key) for key in ("heartbeat", "alarm")}
    for name, outputs in plc.writes.items():
        here = (*place, "writes", name)
        written |= {(*here, key): getattr(outputs, key) for key in ("value", "remote", "setting")}
    return {at: target for at, target in written.items() if target}


def _writes(site: Site, plc: OpcUa | Modbus, place: KeyPath) -> Iterator[Mistake]:
    if plc.writes and not plc.heartbeat:
        cause = "needs a `heartbeat` beside it, or the PLC would obey a dead gateway for ever"
        yield Mistake((*place, "writes"), cause)
    if not plc.writes:
        yield from (Mistake(at, "is not used without `writes`") for at in _written(plc, place))
    for name, outputs in plc.writes.items():
        here = (*place, "writes", name)
        strange = list(unknown(here, name, _KIND, _steerable(site)))
        yield from strange or _outputs(site, name, outputs, here)


def _opcua_writes(site: Site, opcua: OpcUa, place: KeyPath) -> Iterator[Mistake]:
    yield from _writes(site, opcua, place)
    # A status that is read from its own order would always seem to obey.
    used = {tag.node: f"read as the tag {name!r}" for name, tag in site.tags.items()}
    for at, node in _written(opcua, place).items():
        if node in used:
            yield Mistake(at, f"{node} is already {used[node]}")
        used.setdefault(node, f"written as {'.'.join(map(str, at[2:]))}")


def _outputs(
    site: Site, name: str, outputs: Outputs | ModbusOutputs, place: KeyPath
) -> Iterator[Mistake]:
    if name not in site.switched:
        yield from unknown((*place, "unit"), outputs.unit, "unit", UNITS["flow"])
        if outputs.setting:
            yield Mistake((*place, "setting"), f"is not used: {name} is ordered a flow")
        return
    for key in sorted({"unit", "scale"} & outputs.model_fields_set):
        yield Mistake((*place, key), f"is for flows only, and {name} is switched")
    if (pump := site.pumps.get(name)) and not outputs.setting:
        speeds = {*pump.speeds, *(mode.speed for mode in pump.modes)}
        if speeds - {None, 1.0}:
            yield Mistake(place, "needs a `setting`, since plans choose its speed")


def _mqtt(site: Site, mqtt: Mqtt, place: KeyPath) -> Iterator[Mistake]:
    for position, name in enumerate(mqtt.writes):
        yield from unknown((*place, "writes", position), name, _KIND, _steerable(site))
    if not mqtt.is_secure:
        for key in _given(mqtt, "ca_file", "certificate", "private_key"):
            yield Mistake((*place, key), "is used only with an mqtts:// broker")
        if mqtt.user and not mqtt.is_local:
            cause = "its password could be read on the way; use an mqtts:// broker"
            yield Mistake((*place, "user"), cause)
    elif len(_given(mqtt, "certificate", "private_key")) == 1:
        yield Mistake(place, "needs both `certificate` and `private_key`, or neither")
    if mqtt.prefix and mqtt.prefix.startswith("$"):
        yield Mistake((*place, "prefix"), "should not begin with $, which brokers reserve")
    read: dict[tuple[str, str | None], str] = {}
    for name, tag in site.tags.items():
        if tag.topic and (first := read.setdefault((tag.topic, tag.field), name)) != name:
            cause = f"is already read as the tag {first!r}; give each its own `field`"
            yield Mistake(("tags", name, "topic"), cause)


def _modbus_line(modbus: Modbus, place: KeyPath) -> Iterator[Mistake]:
    if bool(modbus.endpoint) == bool(modbus.serial):
        cause = "needs either an `endpoint`, such as tcp://plc.example:502, or a `serial` port"
        yield Mistake(place, cause)
    elif modbus.endpoint:
        for key in sorted({"baud", "parity", "stop_bits"} & modbus.model_fields_set):
            yield Mistake((*place, key), "is only for a `serial` port; remove it")


def _modbus_writes(site: Site, modbus: Modbus, place: KeyPath) -> Iterator[Mistake]:
    yield from _writes(site, modbus, place)
    read = {("tags", name, "modbus"): tag.modbus for name, tag in site.tags.items() if tag.modbus}
    written: dict[KeyPath, Register] = _written(modbus, place)
    is_rtu = not (modbus.endpoint or "").startswith("tcp")
    used: dict[tuple[int, str, int], str] = {}
    for at, register in (read | written).items():
        device, table, start, end = modbus.span(register)
        cells = [(device, table, address) for address in range(start, end)]
        if is_rtu and device == 0:
            cause = "device 0 is a broadcast to the whole line; give the `device` from 1 to 247"
            yield Mistake(at, cause)
        elif at in read:
            used |= dict.fromkeys(cells, f"read as the tag {at[1]!r}")
        elif table not in ("coil", "holding") or register.bit is not None:
            yield Mistake(at, f"{register} cannot be written; use a `coil` or a whole `holding`")
        elif taken := next((cell for cell in cells if cell in used), None):
            yield Mistake(at, f"{table} {taken[2]} is already {used[taken]}; choose another")
        else:
            used |= dict.fromkeys(cells, f"written as {'.'.join(map(str, at[2:]))}")


def _sql(sql: Sql, place: KeyPath) -> Iterator[Mistake]:
    if bool(sql.table) == bool(sql.query):
        yield Mistake(place, "needs either a `table` or a `query`")
    elif cast := re.search(r"(:(?:since|until))::(\w+)", sql.query or ""):
        yield Mistake((*place, "query"), f"write {cast[0]} as CAST({cast[1]} AS {cast[2]})")
    elif sql.query and set(_PARAMETER.findall(sql.query)) != {"since", "until"}:
        cause = "needs the parameters :since and :until, and no others"
        example = "WHERE time >= :since AND time < :until"
        yield Mistake((*place, "query"), f"{cause}, as in {example}; write any other colon as \\:")
    if sql.columns.quality and not sql.good:
        cause = "needs the codes of good values, which differ by historian; add `good: [192]`"
        yield Mistake((*place, "columns", "quality"), f"{cause} or the like beside `columns`")
    if not sql.columns.quality and (sql.good or sql.uncertain):
        at = (*place, "good" if sql.good else "uncertain")
        yield Mistake(at, "needs the name of its column; add `quality` under `columns`")
    if not sql.columns.tag and "value" in sql.columns.model_fields_set:
        cause = "needs the column of tag names; add `tag` beside it"
        yield Mistake((*place, "columns", "value"), cause)
    if sql.user and sql.url.startswith("sqlite"):
        yield Mistake((*place, "user"), "is not used, since SQLite has no users; remove it")
    if sql.epoch and sql.timezone:
        yield Mistake((*place, "timezone"), "is not used with `epoch`, which is in UTC; remove it")
    yield from _zone(sql.timezone, place)


def _folder(folder: Folder, place: KeyPath) -> Iterator[Mistake]:
    if not (folder.readings or folder.prices):
        yield Mistake(place, 'has nothing to do; add `readings: "*.csv"` or `prices: "*.csv"`')
    for key, exports in (("readings", folder.readings), ("prices", folder.prices)):
        if exports:
            yield from _zone(exports.timezone, (*place, key))
            if re.search(r"[/\\]", exports.files):
                yield Mistake((*place, key), "should name files only; put their folder in `path`")


def _zone(name: str | None, place: KeyPath) -> Iterator[Mistake]:
    try:
        if name is not None:
            time_zone(name)
    except ValueError as error:
        yield Mistake((*place, "timezone"), str(error))


def _steerable(site: Site) -> list[str]:
    return [*site.pumps, *site.valves, *site.pipes, *site.plants]
