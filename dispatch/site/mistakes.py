"""What can be wrong with a site file, and how it is told."""

from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import NamedTuple

from dispatch.errors import InputError

# The keys and list positions that lead to a value.
Place = tuple[str | int, ...]

MOST_SHOWN = 50


class Mistake(NamedTuple):
    place: Place
    cause: str
    missing: str | None = None  # the name that was not found, if that is the cause
    line: int | None = None  # where the place alone does not tell

    def __str__(self) -> str:
        steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in self.place)
        return f"{''.join(steps)[1:]}: {self.cause}" if self.place else self.cause


class SiteError(InputError):
    """All the mistakes in a site file. Its own file, line and cause are those of the first."""

    def __init__(self, errors: list[InputError]) -> None:
        super().__init__(errors[0].cause, errors[0].file, errors[0].line)
        self.errors, self.args = errors, (errors,)

    def __str__(self) -> str:
        more = len(self.errors) - MOST_SHOWN
        lines = [str(error) for error in self.errors[:MOST_SHOWN]]
        return "\n".join(lines + [f"and {more} more"] * (more > 0))


def suggestion(name: str, known: Collection[str]) -> str:
    """The end of a message about a name that is not known: the one that was probably meant."""
    folded = {each.casefold(): each for each in known}
    if close := get_close_matches(name.casefold()[:100], folded, n=1):
        return f"; did you mean {folded[close[0]]!r}?"
    return f"; choose from {', '.join(known)}" if 0 < len(known) <= 12 else ""


def unknown(place: Place, name: str | None, kind: str, known: Collection[str]) -> Iterator[Mistake]:
    """A mistake if a name is given that is not among the known ones."""
    if name is not None and name not in known:
        yield Mistake(place, f"there is no {kind} {name!r}{suggestion(name, known)}", name)
