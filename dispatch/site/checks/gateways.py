"""A gateway reads something, writes only to controllable assets, and protects its password."""

from collections.abc import Iterator

from dispatch.site.mistakes import KeyPath, Mistake, unknown
from dispatch.site.scada import Gateway, Mqtt, OpcUa, Outputs
from dispatch.site.schema import Site
from dispatch.units import UNITS

_KIND = "pump, valve, pipe or plant"


def mistakes(site: Site, whole: bool) -> Iterator[Mistake]:
    opcua, mqtt = site.gateways.opcua, site.gateways.mqtt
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
        for position, name in enumerate(mqtt.writes):
            if opcua and name in opcua.writes:
                cause = f"{name!r} is already steered through OPC UA"
                yield Mistake(("gateways", "mqtt", "writes", position), cause)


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


def _opcua_writes(site: Site, opcua: OpcUa, place: KeyPath) -> Iterator[Mistake]:
    if opcua.writes and not opcua.heartbeat:
        cause = "needs a `heartbeat` beside it, or the PLC would obey a dead gateway for ever"
        yield Mistake((*place, "writes"), cause)
    written = {(*place, key): getattr(opcua, key) for key in ("heartbeat", "alarm")}
    if not opcua.writes:
        yield from (Mistake(at, "is not used without `writes`") for at in written if written[at])
    for name, outputs in opcua.writes.items():
        here = (*place, "writes", name)
        written |= {(*here, key): getattr(outputs, key) for key in ("value", "remote", "setting")}
        strange = list(unknown(here, name, _KIND, _steerable(site)))
        yield from strange or _outputs(site, name, outputs, here)
    # A status that is read from its own order would always seem to obey.
    used = {tag.node: f"read as the tag {name!r}" for name, tag in site.tags.items()}
    for at, node in written.items():
        if node and node in used:
            yield Mistake(at, f"{node} is already {used[node]}")
        used.setdefault(node, f"written as {'.'.join(map(str, at[2:]))}")


def _outputs(site: Site, name: str, outputs: Outputs, place: KeyPath) -> Iterator[Mistake]:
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


def _steerable(site: Site) -> list[str]:
    return [*site.pumps, *site.valves, *site.pipes, *site.plants]
