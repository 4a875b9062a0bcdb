"""Writes a report's files: JSON, CSV, and an HTML page that needs no internet."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

from dispatch.errors import InputError
from dispatch.evaluation.limits import violation_words
from dispatch.language import TEMPLATE_GLOBALS
from dispatch.tables.reading import with_readings
from services.api.spreadsheet import csv_text
from services.runtime.files import locked

if TYPE_CHECKING:
    from jinja2 import Environment


class TextTable(NamedTuple):
    """A table for people, shown both on the terminal and in the report."""

    headings: Sequence[str]
    rows: list[list[str]]
    text_columns: tuple[int, ...] = (0,)  # the others hold numbers


def write_json(path: Path, value: object) -> None:
    value = with_readings(value) if isinstance(value, dict) else value  # as `--json` prints it
    path.write_bytes(msgspec.json.encode(value) + b"\n")


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    path.write_text(csv_text(headings, rows), encoding="utf-8", newline="")


def write_page(path: Path, template: str, **values: Any) -> None:
    """Render a template as one file that contains its styles, its data and plotly.js."""
    page = _templates().get_template(template).render(plotly_js=_plotly_js, **values)
    path.write_text(page, encoding="utf-8")


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined  # only --out needs it

    pages = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.globals |= TEMPLATE_GLOBALS | {"violation_words": violation_words}
    return pages


def _plotly_js() -> str:
    """Read the script from plotly's files, because importing plotly is slow."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def prepare_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path | None] = ()) -> None:
    """Create the folder before any long work, and check that it is writable.

    Raises InputError if writing one of the `names` would overwrite one of the `inputs`.
    """
    if folder.exists() and not folder.is_dir():
        raise InputError("is a file, and --out needs a folder", folder)
    given = [each for each in inputs if each]
    for target in (folder / name for name in names):
        if target.is_dir():
            raise InputError("is a folder, where a file must be written", target)
        if target.exists() and any(map(target.samefile, given)):
            raise InputError("is an input, and would be overwritten; choose another --out", target)
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError("cannot be written to", folder)


@contextmanager
def atomic_write(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder, and move its files into `folder` once all are written.

    A lock keeps two writers from mixing their files. `stale` names files of an earlier run to
    delete.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".writing-", dir=folder) as name:
        scratch = Path(name)
        try:
            yield scratch
        except OSError as error:
            raise InputError(f"cannot be written to: {error.strerror}", folder) from None
        with locked(folder):
            for old in stale:
                (folder / old).unlink(missing_ok=True)
            for file in sorted(scratch.iterdir()):
                file.replace(folder / file.name)
