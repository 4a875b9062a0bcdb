"""Help and errors of usage in plain words. Typer's own show types and ranges as Python has them."""

import re
from collections import defaultdict
from typing import Any

from typer.core import TyperCommand


class PlainHelp(TyperCommand):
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
    said = getattr(error, "format_message", error.__str__)()
    said = re.sub(r"Value error, |, unable to parse .*|\.$", "", said)
    return f"{said.replace(': Input should', ': it should')} (see --help)"


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _argument(argument: Any) -> str:
    name = f"{argument.metavar}{'...' * (argument.nargs == -1)}"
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
