"""`clearwell examples`: files to try the other commands on."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.output import say

EXAMPLES = Path(__file__).parents[1] / "examples"


def examples(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="Where to put them. By default, here.")
    ] = Path(),
) -> Result:
    """Write made-up sites to try.

    They are a written-out town, a small EPANET network, and a day's prices.
    """
    contents = {folder / each.name: each.read_bytes() for each in sorted(EXAMPLES.iterdir())}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError("is there already, and differs; name another folder", path)
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    names = ", ".join(map(str, contents))
    return Result({"files": list(contents)}, lambda: say(f"Wrote {names}"))
