"""The topics' messages as an AsyncAPI document. `make schema` writes it to docs/."""

import json
from importlib.metadata import version
from typing import Any

import msgspec

from dispatch.plan import Plan
from services.dispatcher.commands import Command
from services.dispatcher.controller_state import AuditEntry, ControllerState
from services.dispatcher.setpoints import Setpoint
from services.explain.archive import HistoryRecord
from services.runtime.messages import HeartbeatMessage, Rejected, Snapshot, Topic
from telemetry.events import EventMessage
from telemetry.frames import Frame

TOPICS: dict[Topic, tuple[type, str]] = {
    Topic.TELEMETRY: (Frame, "Readings from the plant."),
    Topic.STATE: (
        Snapshot,
        "Each site's twin. Ignore one if neither `offset` nor `received` rose.",
    ),
    Topic.TRIGGERS: (EventMessage, "Events that call for a new plan."),
    Topic.COMMANDS: (Command, "Requests to the dispatcher. The key names the site."),
    Topic.PLANS: (Plan, "Every plan that was published."),
    Topic.SETPOINTS: (Setpoint, "What each asset is to do. The highest seq that is due holds."),
    Topic.REJECTED: (Rejected, "Messages that could not be used, with the reason."),
    Topic.MEMORY: (
        ControllerState,
        "Each site's controller state. The first of each revision counts.",
    ),
    Topic.HEARTBEAT: (
        HeartbeatMessage,
        "The dispatcher's heartbeat. Drop its orders when `beat` stops rising.",
    ),
    Topic.AUDIT: (AuditEntry, "Who did what. A repeated `number` within a site is a duplicate."),
    Topic.HISTORY: (HistoryRecord, "Past days, plans and alarms. Read them with `GET /history`."),
}
_RECEIVED = (Topic.TELEMETRY, Topic.COMMANDS)


def asyncapi() -> dict[str, Any]:
    payloads, schemas = msgspec.json.schema_components(
        [TOPICS[topic][0] for topic in Topic], ref_template="#/components/schemas/{name}"
    )
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Clearwell", "version": version("clearwell")},
        "defaultContentType": "application/json",
        "channels": {t.value: _channel(t, p) for t, p in zip(Topic, payloads, strict=True)},
        "operations": {
            topic.value: {
                "action": "receive" if topic in _RECEIVED else "send",
                "channel": {"$ref": f"#/channels/{topic}"},
            }
            for topic in Topic
        },
        "components": {"schemas": _as_draft_7(schemas)},
    }


def _channel(topic: Topic, payload: dict[str, Any]) -> dict[str, Any]:
    key = {"type": "string", "description": "The site's id."}
    return {
        "address": f"{{prefix}}.{topic}",
        "description": TOPICS[topic][1],
        "parameters": {"prefix": {"default": "clearwell"}},
        "messages": {topic.value: {"payload": payload, "bindings": {"kafka": {"key": key}}}},
    }


def _as_draft_7(schema: Any) -> Any:
    """AsyncAPI builds on JSON Schema draft 7, which writes tuples in another way than msgspec."""
    if isinstance(schema, list):
        return [_as_draft_7(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    names = {"prefixItems": "items", "items": "additionalItems"} if "prefixItems" in schema else {}
    return {names.get(key, key): _as_draft_7(value) for key, value in schema.items()}


if __name__ == "__main__":
    print(json.dumps(asyncapi(), indent=1))
