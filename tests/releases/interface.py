"""What programs rely on, as one line for each promise."""

import inspect

import typer
from prometheus_client.parser import text_string_to_metric_families

import clearwell
from services.cli.app import app


def promises(http):
    """`http` is a client of a running service."""
    return sorted({*_flags(), *_functions(), *_routes(http), *_metrics(http)})


def _flags(command=None, name="clearwell"):
    command = command or typer.main.get_command(app)
    yield name
    for parameter in command.params:
        flags = (*parameter.opts, *parameter.secondary_opts)
        yield from (f"{name} {flag}" for flag in flags if flag.startswith("-"))
    for word, inner in getattr(command, "commands", {}).items():
        yield from _flags(inner, f"{name} {word}")


def _functions():
    for name in clearwell.__all__:
        thing = getattr(clearwell, name)
        parts = [*vars(thing), *getattr(thing, "__annotations__", ())]
        parts = parts if inspect.isclass(thing) else inspect.signature(thing).parameters
        yield from (f"python {name} {part}" for part in parts if not part.startswith("_"))


def _routes(http):
    for path, methods in http.get("/openapi.json").json()["paths"].items():
        yield from (f"{method.upper()} {path}" for method in methods)


def _metrics(http):
    for family in text_string_to_metric_families(http.get("/metrics").text):
        if family.name.startswith("clearwell_") and not family.name.endswith("_created"):
            yield f"metric {family.name} {family.type}"
