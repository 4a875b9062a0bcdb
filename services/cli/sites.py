"""The commands for site files: `clearwell check`, `init` and `examples`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import CommandResult
from services.cli.options import SiteFile, TableFlags, flag
from services.cli.output import progress, say, say_notes

EXAMPLES = Path(__file__).parents[1] / "examples"


def check(file: SiteFile, table_flags: TableFlags) -> CommandResult:
    """List every mistake in a site. If it has none, summarise it and simulate a day of it."""
    from services.usecases.check import check_site

    with progress(f"Checking {file.name}"):
        valid = check_site(file, table_flags.options())

    def show() -> None:
        say(valid.headline, "bold yellow" if valid.warnings else "bold green")
        for line in valid.lines:
            say(line)
        say_notes(valid.notes)
        for warning in valid.warnings:
            say(f"Warning: {warning}", "bold yellow")

    return CommandResult(valid.summary, show)


def init(
    network: Annotated[Path, Argument(metavar="NETWORK.inp", help="An EPANET file.")],
    out: Annotated[
        Path | None, flag("FILE", "The site file, or its folder. By default, NETWORK.yaml here.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> CommandResult:
    """Write a site file for an EPANET network, ready to edit."""
    from dispatch.site.load import load_site
    from dispatch.site.starter import starter
    from services.reports.files import atomic_write

    if network.suffix.lower() != ".inp":
        raise InputError("is not an .inp file; EPANET writes one with File > Export", network)
    site = load_site(network)
    file = out or Path()
    if file.is_dir() or not file.suffix:
        file /= f"{site.id}.yaml"
    if file.suffix.lower() == ".inp":
        raise InputError("--out names the site file to write, which ends in .yaml", file)
    if file.exists() and not force:
        raise InputError("exists already; add --force to replace it, or name another --out", file)
    with atomic_write(file.parent) as scratch:
        (scratch / file.name).write_text(starter(site, file.parent), encoding="utf-8")

    def show() -> None:
        say(f"Wrote {file}", "bold green")
        say(
            "Set its time zone, tariff and wear limits. Then run `clearwell check` or `plan` on it."
        )

    return CommandResult({"site": site.id, "file": file}, show)


def examples(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="Where to put them. By default, here.")
    ] = Path(),
) -> CommandResult:
    """Write example sites to try.

    They are made up: a town as a mass-balance model, an EPANET network, and a day's prices.
    """
    contents = {folder / each.name: each.read_bytes() for each in sorted(EXAMPLES.iterdir())}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError("is there already, and differs; name another folder", path)
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    names = ", ".join(map(str, contents))
    return CommandResult({"files": list(contents)}, lambda: say(f"Wrote {names}"))
