"""The list of commands, and the one place where errors become messages and exit codes."""

import io
import os
import sys
import time
from typing import Annotated

import typer

from dispatch.errors import InputError
from services.cli.admin import backup, restore, token
from services.cli.calibrate import calibrate
from services.cli.command import add_command, plain_error
from services.cli.drought import drought
from services.cli.forecast import forecast
from services.cli.gateway import gateway
from services.cli.output import print_json, say
from services.cli.plan import plan
from services.cli.pressures import pressures
from services.cli.replay import replay
from services.cli.serve import serve
from services.cli.simulation import backtest, demo, simulate
from services.cli.sites import check, examples, init
from services.cli.studies import rota
from services.cli.triggers import triggers

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
_RUNNING = (demo, plan, serve, simulate, token, backup, restore)
_STUDYING = (replay, calibrate, triggers, backtest, forecast, drought, rota, pressures)
for command in (*_RUNNING, *_STUDYING, examples, init, check):
    add_command(app, command)
app.add_typer(gateway, name="gateway")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"clearwell {version('clearwell')}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
def _clearwell(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Plan and dispatch the pumps, plants and valves of a drinking-water system."""


def run(arguments: list[str], began: float | None = None) -> int:
    """Run a command line. 0 is success, 1 is no acceptable result, and 2 is bad input.

    `began` is the monotonic time from which time limits count. Commands find it in `context.obj`.
    """
    began = time.monotonic() if began is None else began
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return int(app(arguments or ["--help"], "clearwell", standalone_mode=False, obj=began) or 0)
    except InputError as error:
        failure = error
    except typer.TyperException as error:
        failure = InputError(plain_error(error))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 1
    except OSError as error:
        failure = InputError(error.strerror or str(error), error.filename2 or error.filename)
    except Exception as error:
        if "--json" in arguments:
            print_json({"error": f"a fault in Clearwell itself: {error!r}"})
        raise
    _report(failure, "--json" in arguments)
    return 2


def _report(failure: InputError, as_json: bool) -> None:
    if not getattr(failure, "logged", False):  # a JSON log has it already, and must hold no text
        say(str(failure), "red", stderr=True)
    if as_json:
        mistakes = [
            {"file": each.file, "line": each.line, "cause": each.cause}
            for each in getattr(failure, "errors", [failure])
        ]
        print_json({"error": str(failure), "mistakes": mistakes})
