"""How a table was read. Commands show it in one line, so that a wrong assumption is seen."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_MAX_COLUMNS_SHOWN = 6


@dataclass(frozen=True)
class Reading:
    file: Path | str
    units: Mapping[str, str]  # by the heading of each column that was used; "" if it has none
    time_columns: Sequence[str] = ()  # a list of houses has none
    timezone: str = ""
    closing: bool = False  # whether each time ends the interval of its row
    bad_values: int = 0  # that were left out for their quality

    def __str__(self) -> str:
        shown = list(self.units.items())[:_MAX_COLUMNS_SHOWN]
        columns = [_with_unit(heading, unit) for heading, unit in shown]
        more = len(self.units) - len(shown)
        parts = [", ".join(columns) + (f" and {more:,} more columns" if more else "")]
        if self.time_columns:
            times = (
                f"the times under {', '.join(map(repr, self.time_columns))} are in {self.timezone}"
            )
            parts.append(f"{times}, and {'end' if self.closing else 'begin'} their intervals")
        if self.bad_values:
            parts.append(f"values left out for bad quality: {self.bad_values:,}")
        return f"Read {Path(self.file).name}: {'; '.join(parts)}."

    def summary(self) -> dict[str, Any]:
        stamps = "end" if self.closing else "begin"
        return {
            "file": str(self.file),
            "columns": [{"column": heading, "unit": unit} for heading, unit in self.units.items()],
            "time_columns": list(self.time_columns),
            "timezone": self.timezone or None,
            "stamps": stamps if self.time_columns else None,
            "bad_values": self.bad_values,
            "text": str(self),
        }


def _with_unit(heading: str, unit: str) -> str:
    if unit.startswith("per "):
        return f"{heading[:100]!r} {unit}"
    return f"{heading[:100]!r} {f'in {unit}' if unit else 'with no unit'}"


_Listener = tuple[list[Reading], Callable[[str], None] | None]
_listener: ContextVar[_Listener] = ContextVar("listener")


@contextmanager
def readings(show: Callable[[str], None] | None = None) -> Iterator[list[Reading]]:
    """Collect what is announced inside the block, and show each line at once."""
    heard: list[Reading] = []
    token = _listener.set((heard, show))
    try:
        yield heard
    finally:
        _listener.reset(token)


def announce(reading: Reading) -> None:
    """Tell the running command how one of its inputs was read."""
    heard, show = _listener.get(([], None))
    if reading not in heard:
        heard.append(reading)
        if show:
            show(str(reading))


def with_readings(summary: dict[str, Any]) -> dict[str, Any]:
    """A command's result for programs, with how it has read its tables."""
    heard, _ = _listener.get(([], None))
    return summary | {"tables": [each.summary() for each in heard]} if heard else summary
