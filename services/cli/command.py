"""What every command shares: groups of options, one result, and the exit codes."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from typing import Annotated, Any

import typer

from services.cli.output import only_json_on_stdout, print_json
from services.cli.usage import PlainHelp

_JSON = inspect.Parameter(
    "as_json",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, typer.Option("--json", help="Print one JSON object and no more.")],
)


@dataclass(frozen=True)
class Result:
    """What a command found: `summary` is for programs, and `show` prints it for people."""

    summary: dict[str, Any]
    show: Callable[[], None] = lambda: None
    acceptable: bool = True  # if not, the exit code is 1


def add_command(app: typer.Typer, job: Callable[..., Result], name: str | None = None) -> None:
    app.command(name, cls=PlainHelp)(_as_command(job))


def _as_command(job: Callable[..., Result]) -> Callable[..., None]:
    """Give a job `--json`, and an option for each field of any dataclass that it takes.

    In the help, those stand under the dataclass's `HEADING`.
    """
    own = inspect.signature(job).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(job)
    def run(as_json: bool, **options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(**{key: options.pop(key) for key in members[name]})
        with only_json_on_stdout(as_json):
            result = job(**options)
        if as_json:
            print_json(result.summary)
        else:
            result.show()
        raise typer.Exit(0 if result.acceptable else 1)

    flat = [each for name in own for each in members.get(name, {name: own[name]}).values()]
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*flat, _JSON)]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    vars(run)["headings"] = {key: groups[name].HEADING for name in groups for key in members[name]}
    return run
