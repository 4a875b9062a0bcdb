"""The JSON Schema of a site file, for editors. `make schema` writes it into docs/."""

import json
from typing import Any

from dispatch.site.schema import Site

_SI_BOUNDS = ("ge", "gt", "le", "lt", "minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum")


def json_schema() -> dict[str, Any]:
    """The form of the file, which is looser than that of the site that it becomes."""
    schema = Site.model_json_schema()
    sections = schema["$defs"]
    for section in (schema, *sections.values()):
        for key in section["properties"].values():
            _as_written(key)
    del schema["required"]
    # A network file supplies what these need, so only a mass-balance model must give it.
    needs = {
        heading: {"additionalProperties": {"required": sections[kind].pop("required")}}
        for heading, kind in (("tanks", "Tank"), ("pumps", "Pump"), ("valves", "Valve"))
    }
    schema |= {"if": {"required": ["network"]}, "else": {"properties": needs}}
    for kind, alone in (("Pattern", "values"), ("Tag", "measures")):  # one key may stand for all
        sections[kind] = {"anyOf": [sections[kind]["properties"][alone], sections[kind]]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema


def _as_written(key: dict[str, Any]) -> None:
    """A value in SI would mislead beside one written with its unit."""
    key.pop("title", None)
    options = key.get("anyOf", [key])
    if any(option.get("type") in ("string", ["number", "string"]) for option in options):
        for option in (key, *options):
            for bound in _SI_BOUNDS:
                option.pop(bound, None)
    if isinstance(key.get("default"), float | dict | None) or key.get("type") == "string":
        key.pop("default", None)


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=2))
