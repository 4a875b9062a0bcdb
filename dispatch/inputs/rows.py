"""Rows of cells, and how many of them a file may have."""

import gc
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dispatch.errors import InputError

MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 20_000_000

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = str.maketrans("\u00a0\u202f\u2009\n", "    ", "\ufeff\u200b") | _FULL_WIDTH


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty. A text file is one sheet with no name."""

    rows: list[Row]
    name: str = ""
    delimiter: str = ""
    warning: str = ""


def clean(cell: str) -> str:
    if cell.isascii() and "\n" not in cell:
        return cell.strip()
    return unicodedata.normalize("NFC", cell).translate(_PLAIN).strip()


@contextmanager
def collector_paused() -> Iterator[None]:
    """Rows hold no cycles, yet the garbage collector would search all of them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@dataclass
class Budget:
    """What a file has used of the limits, in all its sheets."""

    path: Path | str
    rows: int = 0
    cells: int = 0

    def kept(self, rows: Iterable[Row]) -> list[Row]:
        """Those that are not empty."""
        kept, width, before = [], 0, self.cells
        for row in rows:
            self.rows += 1
            self.cells += len(row.cells)
            if any(row.cells):
                kept.append(row)
                width = max(width, len(row.cells))
            # Short rows will be filled up to the width of the longest.
            self.cells = max(self.cells, before + width * len(kept))
            self.check(self.rows, width, self.cells)
        return kept

    def check(self, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
        if rows > MAX_ROWS:
            raise self._refusal(f"{MAX_ROWS:,} rows")
        if columns > MAX_COLUMNS:
            raise self._refusal(f"{MAX_COLUMNS:,} columns")
        if cells > MAX_CELLS:
            raise self._refusal(f"{MAX_CELLS:,} cells")

    def _refusal(self, limit: str) -> InputError:
        return InputError(f"has more than the limit of {limit}; split it in parts", self.path)
