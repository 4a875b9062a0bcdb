"""Tables from files or from pandas. Both go through the one table reader."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, asdict, dataclass
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, TypeAlias

import pandas as pd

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


def options_of(table: Table) -> dict[str, Any]:
    return {name: value for name, value in asdict(table).items() if name != "path"}


Tabular: TypeAlias = "str | PathLike[str] | Table | pd.Series[float] | pd.DataFrame"


@contextmanager
def as_table(given: Tabular, name: str) -> Iterator[Table]:
    """`name` is the argument's, by which errors call a series or a frame."""
    if not isinstance(given, pd.Series | pd.DataFrame):
        yield given if isinstance(given, Table) else Table(given)
        return
    if not isinstance(given.index, pd.DatetimeIndex) or given.index.tz is None:
        raise InputError("needs an index of times with a time zone; see tz_localize", name)
    frame = given.to_frame(given.name or name) if isinstance(given, pd.Series) else given
    with TemporaryDirectory() as folder:
        path = Path(folder, name)
        frame.to_csv(path, index_label="time")
        try:
            # Only a zone with a name tells when the clocks will change.
            yield Table(path, timezone=getattr(given.index.tz, "key", None), decimal=".")
        except InputError as error:
            if Path(error.file or "") != path:
                raise
            raise InputError(error.cause, name) from None
