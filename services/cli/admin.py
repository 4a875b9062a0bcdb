"""The commands that administer a service: `clearwell token`, `backup` and `restore`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import CommandResult
from services.cli.options import flag
from services.cli.output import progress, say
from services.cli.serve import STATE

BackupFile = Annotated[Path, Argument(metavar="FILE", help="The backup.")]
StateFolder = Annotated[Path, flag("DIR", "The service's state folder.")]


def token(
    name: Annotated[str, Argument(metavar="NAME", help="The owner's name, for the audit trail.")],
    tokens: Annotated[Path, flag("FILE", "The file that `serve --tokens` reads.")],
    role: Annotated[
        Literal["viewer", "operator", "ingest"] | None,
        Option(help="A viewer reads, an operator commands too, and ingest sends telemetry."),
    ] = None,
    revoke: Annotated[
        bool, Option("--revoke", help="Remove this name's tokens. With --role, make a new one.")
    ] = False,
) -> CommandResult:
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
        return CommandResult(summary)
    made = file.issue(tokens, file.Caller(name, role))
    say(f"This {role} token of {name} is shown only now; {tokens} keeps its hash.", stderr=True)
    return CommandResult(summary | {"role": role, "token": made}, lambda: print(made))


def backup(
    file: BackupFile,
    state: StateFolder = STATE,
    force: Annotated[bool, Option("--force", help="Replace FILE if it exists.")] = False,
) -> CommandResult:
    """Copy the state folder into one file. The service may be running."""
    from services.embedded.backup import back_up

    with progress("Copying the journal"):
        contents = back_up(state, file, force)
    size, sites = file.stat().st_size, len(contents.sites)
    words = f"Wrote {file}: {contents.messages:,} messages of {sites} site(s), {size / 1e6:.1f} MB."
    return CommandResult({"file": file, "bytes": size, **contents._asdict()}, lambda: say(words))


def restore(
    file: BackupFile,
    state: StateFolder = STATE,
    force: Annotated[
        bool, Option("--force", help="Move an existing journal out of the way.")
    ] = False,
) -> CommandResult:
    """Restore a backup, while the service is stopped.

    The backup is checked first. Every site comes back in advisory mode.
    """
    from services.embedded.backup import restore as restore_backup

    with progress("Checking the backup"):
        contents, dropped, replaced = restore_backup(file, state, force)

    def show() -> None:
        made = f" as of {contents.made:%Y-%m-%d %H:%M} UTC" if contents.made else ""
        say(f"Restored {len(contents.sites)} site(s) into {state}{made}.")
        if replaced:
            say(f"The journal that was there is now in {replaced}.")
        for site, settings in dropped.items():
            say(f"Dropped at {site}: {'; '.join(settings)}.", "bold")
        say("Each site is in advisory mode, with no plan and no override.", "bold")
        say("Start the service, set the overrides that apply now, and then choose the mode.")

    summary = {"state": state, **contents._asdict(), "dropped": dropped, "replaced": replaced}
    return CommandResult(summary, show)
