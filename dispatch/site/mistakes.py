"""The mistakes in a site file, and their messages."""

from collections.abc import Collection, Iterator
from difflib import get_close_matches
from typing import NamedTuple

from dispatch.errors import InputError

# The keys and list positions that lead to a value.
KeyPath = tuple[str | int, ...]

MAX_SHOWN, MAX_LISTED = 50, 200
# Among more names than this, the search for a similar one takes too long.
_MAX_COMPARED = 2000


class Mistake(NamedTuple):
    place: KeyPath
    cause: str
    missing: str | None = None  # the name that was not found, if that is the cause
    line: int | None = None  # where the path does not identify the line
    known: Collection[str] = ()  # the names that would have been valid

    def __str__(self) -> str:
        steps = (f"[{s + 1}]" if isinstance(s, int) else f".{shortened(s)}" for s in self.place)
        said = shortened(self.cause, 1000) + suggestion(self.missing or "", self.known)
        return f"{''.join(steps)[1:]}: {said}" if self.place else said


class SiteError(InputError):
    """The first of `count` mistakes in a site file. Its file, line and cause are the first's."""

    def __init__(self, errors: list[InputError], count: int) -> None:
        super().__init__(errors[0].cause, errors[0].file, errors[0].line)
        self.errors, self.count, self.args = errors, count, (errors, count)

    def __str__(self) -> str:
        more = self.count - MAX_SHOWN
        lines = [str(error) for error in self.errors[:MAX_SHOWN]]
        return "\n".join([*lines, f"and {more} more"] if more > 0 else lines)


def shortened(text: str, most: int = 100) -> str:
    return text if len(text) <= most else f"{text[:most]}…"


def suggestion(name: str, known: Collection[str]) -> str:
    """The end of a message about a name that is not known: the one that was probably meant."""
    folded, wanted = {each.casefold(): each for each in known}, name.casefold()[:100]
    compared = folded.keys() if len(folded) <= _MAX_COMPARED else folded.keys() & {wanted}
    if close := get_close_matches(wanted, compared, n=1):
        return f"; did you mean {folded[close[0]]!r}?"
    return f"; choose from {', '.join(known)}" if 0 < len(known) <= 12 else ""


def unknown(
    place: KeyPath, name: str | None, kind: str, known: Collection[str]
) -> Iterator[Mistake]:
    """A mistake if a name is given that is not among the known ones."""
    if name is not None and name not in known:
        yield Mistake(place, f"there is no {kind} {shortened(name)!r}", name, known=known)
