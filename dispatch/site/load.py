"""From a site file, or a bare .inp file, to a `Site` that has passed every check.

Loading does not stop at the first mistake, so that the user can correct all of them at once.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union, get_args, get_origin
from unicodedata import normalize

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dispatch.errors import InputError
from dispatch.site.checks import check
from dispatch.site.document import Document, read_document
from dispatch.site.mistakes import KeyPath, Mistake, suggestion
from dispatch.site.quantities import Section
from dispatch.site.schema import ASSET_SECTIONS, Site
from dispatch.text_files import decode
from dispatch.units import currency_code, currency_of, same_currency

if TYPE_CHECKING:
    from dispatch.site.network_file import NetworkFile

_FORMS: tuple[Literal["NFC", "NFD"], ...] = ("NFC", "NFD")

_PRICES = {"price", "fee", "cost", "demand_charge", "start_cost", "energy_price"}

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

# These are checked first, before any time is spent on a site that is too large.
MAX_ASSETS = 10_000
MAX_TAGS = 50_000
MAX_NAME = 200


def load_site(path: Path | str) -> Site:
    """The site in a YAML file or a bare .inp file. An InputError lists all of its mistakes."""
    return load_with_notes(Path(path))[0]


def load_with_notes(path: Path) -> tuple[Site, list[str]]:
    """The site, and what its user should know of how its files were read."""
    return checked_site(site_document(path))


def site_document(path: Path) -> Document:
    """The document of a site file. A bare .inp file is a document with only the key `network`."""
    if path.suffix.lower() == ".inp":
        return Document(path, {"network": path.name})
    document = read_document(path)
    # The other keys of a later version may mean something else, so nothing is said of them.
    if (version := document.data.get("version", "1")) != "1":
        cause = f"version: this release reads site files of version 1, not {version!r}"
        raise InputError(cause, path, document.line(("version",)))
    return document


def checked_site(document: Document) -> tuple[Site, list[str]]:
    """The site of a document, and notes on how its files were read. Raises SiteError.

    1. The document's keys are laid over the data of its .inp file, if it names one.
    2. Each value is validated against the schema.
    3. The checks that involve several values run on all that was valid.
    """
    if is_pressure_study(document):
        cause = "is the site of a pressure study, which `clearwell pressures` runs"
        raise InputError(cause, document.path)
    data, mistakes, inp = _with_network(document)
    if excess := list(_size_mistakes(data)):
        raise document.refusal(excess)
    currency, conflicts = settle_currency(document.data)
    site, invalid, dropped = _validate({"id": stem_of(document.path).lower()} | data | currency)
    mistakes += [*document.mistakes, *conflicts, *invalid]
    if site is not None:
        # A name may be missing only because its own mistake took it out of the site.
        gone = _names_at(dropped, data)
        mistakes += [m for m in check(site, inp, whole=not dropped) if m.missing not in gone]
    if site is None or mistakes:
        raise document.refusal(mistakes)
    if inp is None:
        return site, document.notes
    from dispatch.site.network_file import with_interlocks

    return with_interlocks(site, inp), [*document.notes, *inp.notes]


def is_pressure_study(document: Document) -> bool:
    """Whether it is the site file of a pressure study, which has a schema of its own."""
    keys = document.data.keys()
    return bool(keys & {"houses", "restrictor"}) and not keys & {"network", "tanks", "zones"}


def stem_of(path: Path) -> str:
    """As text, even if the file was named in an old code page."""
    return decode(os.fsencode(path.stem), path, "give the file a plainer name").content


def file_beside(document: Document, key: str, *suffixes: str) -> Path:
    """The file that a key names. macOS and Windows spell its folders and accents otherwise."""
    written = document.data[key]
    if not isinstance(written, str) or not written or "\0" in written:
        raise document.refusal([Mistake((key,), "should be the name of a file")])
    file, decomposed = (
        document.path.parent / normalize(form, written).replace("\\", "/") for form in _FORMS
    )
    for each in (file, decomposed):
        with suppress(OSError):
            if each.is_file():
                return each
    beside = []
    with suppress(OSError):
        beside = [each.name for each in file.parent.iterdir() if each.suffix.lower() in suffixes]
    raise document.refusal([Mistake((key,), f"there is no file {file}", file.name, known=beside)])


def _with_network(document: Document) -> tuple[dict[str, Any], list[Mistake], "NetworkFile | None"]:
    if document.data.get("network") is None:
        return document.data, [], None
    # A mass-balance model does not need EPANET, which is slow to load.
    from dispatch.site.network_file import lay_over, read_network

    network = file_beside(document, "network", ".inp") if document.lines else document.path
    found = read_network(network)
    data, mistakes = lay_over(document.data | {"network": network.absolute()}, found)
    return data, mistakes, found


def _size_mistakes(data: dict[str, Any]) -> Iterator[Mistake]:
    sections = {key: names for key, names in data.items() if isinstance(names, dict | list)}
    if (count := sum(len(sections.get(key, ())) for key in ASSET_SECTIONS)) > MAX_ASSETS:
        yield Mistake((), f"has {count:,} assets, more than the limit of {MAX_ASSETS:,}")
    if (count := len(sections.get("tags", ()))) > MAX_TAGS:
        yield Mistake(("tags",), f"there are {count:,}, more than the limit of {MAX_TAGS:,}")
    for key, names in sections.items():
        for name in names:
            if isinstance(name, str) and len(name) > MAX_NAME:
                yield Mistake((key, name), f"a name may have {MAX_NAME} letters at most")


def settle_currency(data: dict[str, Any]) -> tuple[dict[str, str], list[Mistake]]:
    """The site's `currency` key, if any value states one, and the prices that conflict with it."""
    stated = data.get("currency") or ""
    if not isinstance(stated, str):
        return {}, []
    currency, whose, mistakes = currency_code(stated), "the site's currency is", []
    for place, found in _stated_currencies(data, ()):
        if not currency:
            currency, whose = found, f"{'.'.join(map(str, place[:2]))} is priced in"
        elif not same_currency(found, currency):
            mistakes.append(Mistake(place, f"is in {found}, but {whose} {currency}"))
        elif currency == "$":
            currency = found
    return {"currency": currency} if currency else {}, mistakes


def _stated_currencies(value: object, place: KeyPath) -> Iterator[tuple[KeyPath, str]]:
    # Aliases can nest deeper than the file does, but no price lies deeper than a tier's.
    if isinstance(value, dict | list) and len(place) < 6:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _stated_currencies(item, (*place, key))
    elif isinstance(value, str) and place[-1] in _PRICES and (found := currency_of(value)):
        yield place, found


def _validate(data: dict[str, Any]) -> tuple[Site | None, list[Mistake], set[KeyPath]]:
    """The site without its faulty parts, their mistakes, and the paths of those parts."""
    try:
        return Site.model_validate(data), [], set()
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
    return site, schema_mistakes(errors, Site), dropped


def _faulty_part(data: dict[str, Any], place: KeyPath) -> KeyPath:
    return place[:2] if isinstance(data.get(str(place[0])), dict) else place[:1]


def _names_at(places: set[KeyPath], data: dict[str, Any]) -> set[object]:
    """The names of the assets at these paths. A path to a section stands for all its assets."""
    names: set[object] = set()
    for section, *name in places:
        held = data.get(str(section))
        inside = name or (held if isinstance(held, dict | list) else [])
        names.update(each for each in inside if isinstance(each, str))
    return names


def schema_mistakes(errors: list[ErrorDetails], schema: type[Section]) -> list[Mistake]:
    """Pydantic's errors as mistakes, in plain words."""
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
    if kind == "too_short" and context["min_length"] > 1:
        return f"should have at least {context['min_length']} values"
    if kind == "too_long":
        return f"should have {context['max_length']} values at most"
    if kind == "greater_than_equal" and context["ge"] == 0:
        return "should not be negative"
    if kind == "less_than_equal" and context["le"] == 1:
        return "is a share, at most 1 or 100%"
    if kind in _CAUSES:
        return _CAUSES[kind].format(input=written)
    return error["msg"].removeprefix("Input ")


def _keys_at(place: KeyPath, schema: type[Section]) -> list[str]:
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
