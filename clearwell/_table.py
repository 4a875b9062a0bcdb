"""Tables from files or from pandas. Both go through the one table reader."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, NamedTuple, TypeAlias

import pandas as pd

from clearwell._arguments import as_path
from dispatch.errors import InputError


@dataclass(frozen=True)
class Table:
    """A CSV or .xlsx file, with what settles how to read it where it is ambiguous."""

    path: str | PathLike[str]
    _: KW_ONLY
    timezone: str | None = None
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    encoding: str | None = None


Tabular: TypeAlias = "str | PathLike[str] | Table | pd.Series[float] | pd.DataFrame"


class TableFile(NamedTuple):
    """A table as a command takes it. Messages call it by `name`."""

    path: Path
    options: dict[str, Any]
    name: str

    def renamed_in(self, notes: Iterable[str]) -> list[str]:
        return [note.replace(str(self.path), self.name) for note in notes]


@contextmanager
def as_file(given: Tabular, name: str) -> Iterator[TableFile]:
    """`name` is the argument's. A series or a frame is in its file until the block ends."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        options = vars(given if isinstance(given, Table) else Table(given)).copy()
        path = as_path(options.pop("path"), name, "a path, a Table, a Series or a DataFrame")
        options["timezone"] = options["timezone"] and str(options["timezone"])
        yield TableFile(path, options, str(path))
        return
    if not isinstance(given.index, pd.DatetimeIndex) or given.index.tz is None:
        cause = "needs an index of times with a time zone; see set_index and tz_localize"
        raise InputError(cause, name)
    frame = given.to_frame(given.name or name) if isinstance(given, pd.Series) else given
    with TemporaryDirectory() as folder:
        path = Path(folder, name)
        frame.to_csv(path, header=list(map(heading_of, frame.columns)), index_label="time")
        # Only a zone with a name tells when the clocks will change.
        options = {"timezone": getattr(given.index.tz, "key", None), "decimal": "."}
        try:
            yield TableFile(path, options, name)
        except InputError as error:
            if Path(error.file or "") != path:
                raise
            raise InputError(error.cause, name) from None


def heading_of(label: object) -> str:
    """A column's label as text. One of several levels is joined with points."""
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)
