"""`clearwell backup` and `clearwell restore`: the state folder as one file, and back."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from services.cli.command import Result
from services.cli.output import progress, say
from services.cli.service import STATE

File = Annotated[Path, Argument(metavar="FILE", help="The backup.")]
Folder = Annotated[Path, Option(metavar="DIR", help="The service's state folder.")]


def backup(
    file: File,
    state: Folder = STATE,
    force: Annotated[bool, Option("--force", help="Replace FILE if it exists.")] = False,
) -> Result:
    """Copy the state folder into one file. The service may be running."""
    from services.embedded.backup import back_up

    with progress("Copying the journal"):
        contents = back_up(state, file, force)
    size, sites = file.stat().st_size, len(contents.sites)
    words = f"Wrote {file}: {contents.messages:,} messages of {sites} site(s), {size / 1e6:.1f} MB."
    return Result({"file": file, "bytes": size, **contents._asdict()}, lambda: say(words))


def restore(
    file: File,
    state: Folder = STATE,
    force: Annotated[
        bool, Option("--force", help="Set aside a journal that the folder already holds.")
    ] = False,
) -> Result:
    """Make a backup the state of a stopped service.

    The backup is checked first. Every site comes back in advisory mode.
    """
    from services.embedded.backup import restore as put_back

    with progress("Checking the backup"):
        contents, dropped, aside = put_back(file, state, force)

    def show() -> None:
        made = f" as of {contents.made:%Y-%m-%d %H:%M} UTC" if contents.made else ""
        say(f"Restored {len(contents.sites)} site(s) into {state}{made}.")
        if aside:
            say(f"The journal that was there is now in {aside}.")
        for site, wishes in dropped.items():
            say(f"Dropped at {site}: {'; '.join(wishes)}.", "bold")
        say("Each site is in advisory mode, with no plan and no override.", "bold")
        say("Start the service, set the overrides that apply now, and then choose the mode.")

    summary = {"state": state, **contents._asdict(), "dropped": dropped, "replaced": aside}
    return Result(summary, show)
