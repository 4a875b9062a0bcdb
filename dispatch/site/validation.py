"""Plain data held against the schema, with pydantic's findings put in the user's terms."""

from copy import copy
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dispatch.site.mistakes import Mistake, Place, suggestion
from dispatch.site.quantities import Section
from dispatch.site.schema import Site

_CAUSES = {
    "missing": "is missing",
    "dict_type": "should be `name: value` lines",
    "model_type": "should be `key: value` lines",
    "list_type": "should be a list, such as [a, b]",
    "tuple_type": "should be a pair, such as [1 m, 250 m3]",
    "string_type": "should be one name or text",
    "path_type": "should be the name of a file",
    "too_short": "should not be empty",
    "int_parsing": "{input!r} is not a whole number",
    "int_type": "should be a whole number",
    "bool_parsing": "{input!r} is neither true nor false",
    "bool_type": "should be true or false",
}


class Validated(NamedTuple):
    """The site without its faulty parts, so that the rest can be checked too."""

    site: Site | None
    mistakes: list[Mistake]
    dropped: set[Place]


def validate(data: dict[str, Any]) -> Validated:
    try:
        return Validated(Site.model_validate(data), [], set())
    except ValidationError as failure:
        errors = failure.errors(include_url=False)
    dropped = {_faulty_part(data, error["loc"]) for error in errors}
    rest = {key: copy(value) for key, value in data.items() if (key,) not in dropped}
    for section, *name in dropped:
        if name and section in rest:
            rest[str(section)].pop(name[0], None)
    try:
        site = Site.model_validate({"id": "site"} | rest)
    except ValidationError:
        site = None
    return Validated(site, in_users_terms(errors, Site), dropped)


def _faulty_part(data: dict[str, Any], place: Place) -> Place:
    return place[:2] if isinstance(data.get(str(place[0])), dict) else place[:1]


def in_users_terms(errors: list[ErrorDetails], schema: type[Section]) -> list[Mistake]:
    found = [Mistake(error["loc"], _cause(error, schema)) for error in errors]
    # A misspelt key is one mistake, though it leaves the right key missing too.
    meant = {(*m.place[:-1], m.cause.rpartition("did you mean ")[2][1:-2]) for m in found}
    return [m for m in found if not (m.cause == _CAUSES["missing"] and m.place in meant)]


def _cause(error: ErrorDetails, schema: type[Section]) -> str:
    kind, written, context = error["type"], error["input"], error.get("ctx", {})
    if kind == "extra_forbidden":
        key = str(error["loc"][-1])
        return f"unknown key {key!r}{suggestion(key, _keys_at(error['loc'][:-1], schema))}"
    if kind == "value_error":
        return str(context["error"])
    if written in ("", None):
        return "has no value"
    if kind == "literal_error":
        return f"should be {context['expected']}, not {written!r}"
    if kind == "too_long":
        return f"should have {context['max_length']} values at most"
    if kind == "greater_than_equal" and context["ge"] == 0:
        return "should not be negative"
    if kind == "less_than_equal" and context["le"] == 1:
        return "is a share, at most 1 or 100%"
    if kind in _CAUSES:
        return _CAUSES[kind].format(input=written)
    return error["msg"].removeprefix("Input ")


def _keys_at(place: Place, schema: type[Section]) -> list[str]:
    """The keys that the schema allows in the mapping at a place."""
    kind: Any = schema
    for step in place:
        if isinstance(kind, type) and issubclass(kind, Section):
            kind = kind.model_fields[str(step)].annotation
        else:
            kind = get_args(kind)[-1]
        while get_origin(kind) in (Annotated, Union, UnionType):
            kind = get_args(kind)[0]
    return [field.alias or name for name, field in kind.model_fields.items()]
