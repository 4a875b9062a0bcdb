"""Converts Python arguments, including pandas objects, to what the use cases take."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeAlias

import pandas as pd

from dispatch.errors import InputError
from dispatch.tables.options import TableOptions
from dispatch.tables.table import MemoryTable
from services.usecases.inputs import table_options


@dataclass(frozen=True)
class Table:
    """A CSV or .xlsx file, with options for reading it where it is ambiguous."""

    path: str | PathLike[str]
    _: KW_ONLY
    timezone: str | None = None
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    encoding: str | None = None
    stamps: Literal["begin", "end"] | None = None
    good_quality: str | None = None


Tabular: TypeAlias = "str | PathLike[str] | Table | pd.Series[float] | pd.DataFrame"


@contextmanager
def as_table(given: Tabular, name: str) -> Iterator[tuple[Path | MemoryTable, TableOptions]]:
    """Yield the argument called `name` as the table reader takes it, with its options."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        options = vars(given if isinstance(given, Table) else Table(given)).copy()
        path = as_path(options.pop("path"), name, "a path, a Table, a Series or a DataFrame")
        options["timezone"] = options["timezone"] and str(options["timezone"])
        yield path, table_options(**options)
        return
    if not isinstance(given.index, pd.DatetimeIndex) or given.index.tz is None:
        cause = "needs an index of times with a time zone; see set_index and tz_localize"
        raise InputError(cause, name)
    frame = given.to_frame(given.name or name) if isinstance(given, pd.Series) else given
    headings = ["time", *map(heading_of, frame.columns)]
    frame = frame.set_axis(range(1, len(headings)), axis="columns").reset_index(names="time")
    rows = frame.astype(str).mask(frame.isna(), "").to_numpy().tolist()
    # Only a named time zone tells when the clocks will change.
    zone = getattr(given.index.tz, "key", None)
    try:
        yield MemoryTable(name, [headings, *rows]), table_options(timezone=zone, decimal=".")
    except InputError as error:
        if error.file != name:
            raise
        raise InputError(error.cause, name) from None  # a frame has no line numbers


def heading_of(label: object) -> str:
    """A column's label as text. The levels of a MultiIndex are joined with dots."""
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)


def as_path(given: object, name: str, wanted: str = "a path") -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(f"should be {wanted}, not {type(given).__name__}", name)
    return Path(given).expanduser()


def as_number(given: Any, name: str) -> float | None:
    """Convert to a plain float, because NumPy's numbers cannot be written as JSON."""
    try:
        return None if given is None else float(given)
    except (TypeError, ValueError):
        raise InputError(f"should be a number, not {given!r}", name) from None
