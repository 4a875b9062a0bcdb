"""From a file to a site that has passed every check."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dispatch.errors import InputError
from dispatch.site.checks import check
from dispatch.site.currency import settle_currency
from dispatch.site.document import Document, read_document
from dispatch.site.mistakes import Mistake, Place, SiteError, suggestion
from dispatch.site.schema import Site
from dispatch.site.validation import validate

if TYPE_CHECKING:
    from dispatch.site.epanet_import import Outline


def load_site(path: Path | str) -> Site:
    """The site in a YAML file or a bare .inp file. An InputError lists all of its mistakes."""
    return load_with_notes(Path(path))[0]


def load_with_notes(path: Path) -> tuple[Site, list[str]]:
    """The site, and what its user should know of how its network file was read."""
    is_bare = path.suffix.lower() == ".inp"
    document = Document({"network": path.name}) if is_bare else read_document(path)
    refuse_later_version(document, path)
    if is_village(document):
        raise InputError("is the site of a pressure study, which `clearwell pressures` runs", path)
    data, mistakes, outline = _with_network(document, path)
    currency, conflicts = settle_currency(document.data)
    site, invalid, dropped = validate({"id": path.stem.lower()} | data | currency)
    mistakes += [*document.mistakes, *conflicts, *invalid]
    if site is not None:
        found = check(site, outline, whole=not dropped)
        mistakes += [each for each in found if not _follows_from(each, dropped, data)]
    if site is None or mistakes:
        errors = [InputError(str(m), path, m.line or document.line(m.place)) for m in mistakes]
        raise SiteError(sorted(errors, key=lambda error: error.line or 0))
    return site, list(outline.notes) if outline else []


def is_village(document: Document) -> bool:
    """Whether it is the site file of a pressure study, which has a schema of its own."""
    keys = document.data.keys()
    return bool(keys & {"houses", "restrictor"}) and not keys & {"network", "tanks", "zones"}


def refuse_later_version(document: Document, path: Path) -> None:
    """Its other keys may mean something else, so nothing more is said of them."""
    version = document.data.get("version", "1")
    if version != "1":
        cause = f"version: this release reads site files of version 1, not {version!r}"
        raise InputError(cause, path, document.line(("version",)))


def _with_network(
    document: Document, path: Path
) -> tuple[dict[str, Any], list[Mistake], "Outline | None"]:
    written = document.data.get("network")
    if written is None:
        return document.data, [], None
    # A written-out site should not wait for EPANET to load.
    from dispatch.site.epanet_import import outline
    from dispatch.site.overlay import lay_over

    network = _network_file(written, path, document.line(("network",)))
    found = outline(network)
    data, mistakes = lay_over(document.data | {"network": network.absolute()}, found)
    return data, mistakes, found


def _network_file(written: object, path: Path, line: int | None) -> Path:
    if not isinstance(written, str) or not written or "\0" in written:
        raise InputError("network: should be the name of an .inp file", path, line)
    network = path.parent / re.sub(r"\\", "/", written) if line else path
    if line and not network.is_file():
        beside = [each.name for each in network.parent.glob("*.[iI][nN][pP]")]
        cause = f"network: there is no file {network}{suggestion(network.name, beside)}"
        raise InputError(cause, path, line)
    return network


def _follows_from(mistake: Mistake, dropped: set[Place], data: dict[str, Any]) -> bool:
    """Whether a name is missing only because its own mistake took it out of the site."""
    for section, *name in dropped:
        held = data.get(str(section))
        if mistake.missing in (name or (held if isinstance(held, dict | list) else [])):
            return mistake.missing is not None
    return False
