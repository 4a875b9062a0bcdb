"""Turns a function into a command, with groups of flags, `--json`, an exit code and plain help.

A command function imports what it needs inside its body, so that `clearwell --help` stays quick.
"""

import inspect
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from dispatch.tables.reading import readings, with_readings
from services.cli.output import only_json_on_stdout, print_json, say

_JSON = inspect.Parameter(
    "as_json",
    inspect.Parameter.KEYWORD_ONLY,
    default=False,
    annotation=Annotated[bool, typer.Option("--json", help="Print one JSON object and no more.")],
)


@dataclass(frozen=True)
class CommandResult:
    """What a command returns: `summary` is for `--json`, and `show` prints it for people."""

    summary: dict[str, Any]
    show: Callable[[], None] = lambda: None
    acceptable: bool = True  # if not, the exit code is 1


def add_command(
    app: typer.Typer, command: Callable[..., CommandResult], name: str | None = None
) -> None:
    app.command(name, cls=_PlainHelp)(_as_command(command))


def _as_command(command: Callable[..., CommandResult]) -> Callable[..., None]:
    """Add `--json`, and expand each dataclass parameter into one flag for each field.

    The help lists those flags under the dataclass's `HEADING`. The command also says how it read
    each table.
    """
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {n: p.annotation for n, p in own.items() if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def run(as_json: bool, **options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(**{key: options.pop(key) for key in members[name]})
        with only_json_on_stdout(as_json), readings(say):
            result = command(**options)
            summary = with_readings(result.summary)
        if as_json:
            print_json(summary)
        else:
            result.show()
        raise typer.Exit(0 if result.acceptable else 1)

    flat = [each for name in own for each in members.get(name, {name: own[name]}).values()]
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*flat, _JSON)]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    vars(run)["headings"] = {key: groups[name].HEADING for name in groups for key in members[name]}
    return run


class _PlainHelp(TyperCommand):
    """Help in plain words. Typer's own help shows Python's types and ranges."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (each for each in self.params if _is_argument(each))
        return ["[OPTIONS]", *map(_argument, arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        headings = getattr(self.callback, "headings", {})
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, Arguments=[], Options=[])
        parameters: list[Any] = self.get_params(ctx)
        for each in parameters:
            if _is_argument(each):
                sections["Arguments"].append((_argument(each), each.help))
            else:
                row = _flags(each), f"{each.help} {_default(each)}".strip()
                sections[headings.get(each.name, "Options")].append(row)
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)


def plain_error(error: Exception) -> str:
    """Reword one of Typer's usage errors."""
    said = getattr(error, "format_message", error.__str__)()
    said = re.sub(r"Value error, |, unable to parse .*|\.$", "", said)
    return f"{said.replace(': Input should', ': it should')} (see --help)"


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _argument(argument: Any) -> str:
    name = f"{argument.metavar}..." if argument.nargs == -1 else str(argument.metavar)
    return name if argument.required else f"[{name}]"


def _flags(option: Any) -> str:
    flags = ", ".join([*sorted(option.opts, key=len), *option.secondary_opts])
    if option.is_flag:
        return flags
    choices = (getattr(each, "value", each) for each in option.type_descriptor.choices or ())
    return f"{flags} {option.metavar or '|'.join(choices)}"


def _default(option: Any) -> str:
    if option.required:
        return "Required."
    if option.default is None or option.default is False:
        return ""
    if option.default is True:
        return "It is on by default."
    return f"By default {option.default:{'g' if isinstance(option.default, float) else ''}}."
