"""`clearwell init`: a site file to edit, over an EPANET network."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dispatch.errors import InputError
from services.cli.command import Result
from services.cli.output import say


def init(
    network: Annotated[Path, Argument(metavar="NETWORK.inp", help="An EPANET file.")],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The site file, or its folder. By default, NETWORK.yaml here."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> Result:
    """Write a site file over an EPANET network, ready to edit."""
    from dispatch.site.load import load_site
    from dispatch.site.starter import starter
    from services.reports.files import publishing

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
    with publishing(file.parent) as scratch:
        (scratch / file.name).write_text(starter(site, file.parent), encoding="utf-8")

    def show() -> None:
        say(f"Wrote {file}", "bold green")
        say(
            "Set its time zone, tariff and wear limits. Then run `clearwell check` or `plan` on it."
        )

    return Result({"site": site.id, "file": file}, show)
