"""Terminal output. Text from a user's file is never interpreted as markup."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from rich.console import Console

    from services.reports.files import TextTable

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    stream = sys.stderr if stderr else sys.stdout
    # A file or a pipe has no width of its own.
    width = None if stream.isatty() else 120
    return Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def say(text: str = "", style: str | None = None, *, stderr: bool = False) -> None:
    _console(stderr=stderr).print(_printable(text), style=style, soft_wrap=True)


def say_notes(notes: Iterable[str], *, stderr: bool = False) -> None:
    for note in notes:
        say(f"Note: {note}", stderr=stderr)


def say_broken(limits: Iterable[str]) -> None:
    for limit in limits:
        say(f"Limit broken: {limit}", "red")


def say_progress(text: str) -> None:
    """Print a progress line, but only on a terminal."""
    if sys.stderr.isatty():
        say(text, stderr=True)


def say_tables(*tables: "TextTable") -> None:
    """Print each table that has rows, and then an empty line."""
    from rich.table import Table

    for headings, rows, text_columns in tables:
        grid = Table(box=None, pad_edge=False, header_style="bold")
        for column, heading in enumerate(headings):
            side: Literal["left", "right"] = "left" if column in text_columns else "right"
            grid.add_column(_printable(heading), justify=side, overflow="fold")
        for row in rows:
            grid.add_row(*map(_printable, row))
        if rows:
            _console().print("", grid)
    say()


def print_json(summary: dict[str, Any]) -> None:
    import json

    import msgspec

    # Escaped to ASCII, it reads the same whatever the console's encoding.
    print(json.dumps(msgspec.to_builtins(summary, enc_hook=str)), flush=True)


@contextmanager
def only_json_on_stdout(as_json: bool) -> Iterator[None]:
    """Redirect all other output to standard error, even from C libraries and children."""
    if not as_json:
        yield
        return
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


@contextmanager
def progress(doing: str) -> Iterator[None]:
    """A spinner and the time so far, on a terminal only."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    console = _console(stderr=True)
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as shown:
        shown.add_task(_printable(doing))
        yield


@contextmanager
def progress_bar(doing: str, steps: int) -> Iterator[Callable[[], None]]:
    """A bar and the time left, on a terminal only. It yields what to call after each step."""
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeRemainingColumn,
    )

    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    console, is_hidden = _console(stderr=True), not sys.stderr.isatty()
    with Progress(
        *columns, console=console, transient=True, disable=is_hidden, refresh_per_second=4
    ) as shown:
        task = shown.add_task(_printable(doing), total=steps)
        yield lambda: shown.advance(task)


def _printable(text: str) -> str:
    """Escape control characters, which a terminal would otherwise execute."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
