"""Tables for people, JSON files, and CSV files in which a name stays a name in a spreadsheet."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import msgspec
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from dispatch.errors import InputError
from services.api.spreadsheet import csv_text
from services.runtime.files import locked

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class Table(NamedTuple):
    headings: Sequence[str]
    rows: list[list[str]]
    words: tuple[int, ...] = (0,)  # the columns that do not hold numbers


def write_json(path: Path, value: object) -> None:
    path.write_bytes(msgspec.json.encode(value) + b"\n")


def write_csv(path: Path, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    path.write_text(csv_text(headings, rows), encoding="utf-8", newline="")


class Panel(NamedTuple):
    title: str
    remark: str
    chart: dict[str, Any]


class Panels(NamedTuple):
    """Small charts in rows, one for each asset."""

    each: list[Panel]
    abreast: int


def write_page(path: Path, template: str, **values: Any) -> None:
    page = _TEMPLATES.get_template(template).render(plotly_js=_plotly_js, **values)
    path.write_text(page, encoding="utf-8")


def _plotly_js() -> str:
    """Read from the wheel, as importing plotly takes longer than all the rest of a report."""
    spec = find_spec("plotly")
    assert spec and spec.origin
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")


def prepare(folder: Path, names: Iterable[str], inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any long work, a folder that is unfit or where an input would be lost."""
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
def publishing(folder: Path, stale: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` once all are written.

    `stale` names the files of an earlier set that must not stay beside this one.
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
