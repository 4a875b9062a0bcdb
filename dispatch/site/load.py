"""From a file to a site that has passed every check."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from unicodedata import normalize

from dispatch.errors import InputError
from dispatch.inputs.text import decode
from dispatch.site.checks import check, sizes
from dispatch.site.currency import settle_currency
from dispatch.site.document import Document, read_document
from dispatch.site.mistakes import Mistake, Place
from dispatch.site.schema import Site
from dispatch.site.validation import validate

if TYPE_CHECKING:
    from dispatch.site.epanet_import import Outline

_FORMS: tuple[Literal["NFC", "NFD"], ...] = ("NFC", "NFD")


def load_site(path: Path | str) -> Site:
    """The site in a YAML file or a bare .inp file. An InputError lists all of its mistakes."""
    return load_with_notes(Path(path))[0]


def load_with_notes(path: Path) -> tuple[Site, list[str]]:
    """The site, and what its user should know of how its files were read."""
    return site_in(site_document(path))


def site_document(path: Path) -> Document:
    """A bare .inp file is a site that says nothing else."""
    if path.suffix.lower() == ".inp":
        return Document(path, {"network": path.name})
    document = read_document(path)
    # The other keys of a later version may mean something else, so nothing is said of them.
    if (version := document.data.get("version", "1")) != "1":
        cause = f"version: this release reads site files of version 1, not {version!r}"
        raise InputError(cause, path, document.line(("version",)))
    return document


def site_in(document: Document) -> tuple[Site, list[str]]:
    if is_village(document):
        cause = "is the site of a pressure study, which `clearwell pressures` runs"
        raise InputError(cause, document.path)
    data, mistakes, outline = _with_network(document)
    if excess := list(sizes.mistakes(data)):
        raise document.refusal(excess)
    currency, conflicts = settle_currency(document.data)
    site, invalid, dropped = validate({"id": stem_of(document.path).lower()} | data | currency)
    mistakes += [*document.mistakes, *conflicts, *invalid]
    if site is not None:
        # A name may be missing only because its own mistake took it out of the site.
        gone = _names_at(dropped, data)
        mistakes += [m for m in check(site, outline, whole=not dropped) if m.missing not in gone]
    if site is None or mistakes:
        raise document.refusal(mistakes)
    return site, [*document.notes, *(outline.notes if outline else [])]


def is_village(document: Document) -> bool:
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


def _with_network(document: Document) -> tuple[dict[str, Any], list[Mistake], "Outline | None"]:
    if document.data.get("network") is None:
        return document.data, [], None
    # A written-out site should not wait for EPANET to load.
    from dispatch.site.epanet_import import outline
    from dispatch.site.overlay import lay_over

    network = file_beside(document, "network", ".inp") if document.lines else document.path
    found = outline(network)
    data, mistakes = lay_over(document.data | {"network": network.absolute()}, found)
    return data, mistakes, found


def _names_at(places: set[Place], data: dict[str, Any]) -> set[object]:
    """The names of assets, and of all that is in whole sections."""
    names: set[object] = set()
    for section, *name in places:
        held = data.get(str(section))
        inside = name or (held if isinstance(held, dict | list) else [])
        names.update(each for each in inside if isinstance(each, str))
    return names
