"""`clearwell token`: make or revoke a token."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.output import say


def token(
    name: Annotated[str, Argument(metavar="NAME", help="Whose it is, as the audit trail says.")],
    tokens: Annotated[Path, Option(metavar="FILE", help="The file that `serve --tokens` reads.")],
    role: Annotated[
        Literal["viewer", "operator", "ingest"] | None,
        Option(help="A viewer reads, an operator commands too, and ingest sends telemetry."),
    ] = None,
    revoke: Annotated[
        bool, Option("--revoke", help="Remove this name's tokens. With --role, make a new one.")
    ] = False,
) -> Result:
    """Make or revoke a token.

    A new token is printed once. The file keeps only its hash.
    """
    from services.api import tokens as file

    if not (role or revoke):
        raise InputError("give --role viewer, operator or ingest; or --revoke")
    summary: dict[str, object] = {"name": name}
    if revoke:
        summary["revoked"] = count = file.revoke(tokens, name)
        say(f"Revoked {count} token(s) of {name}.", stderr=True)
    if role is None:
        return Result(summary)
    made = file.issue(tokens, file.Caller(name, role))
    say(f"This {role} token of {name} is shown only now; {tokens} keeps its hash.", stderr=True)
    return Result(summary | {"role": role, "token": made}, lambda: print(made))
