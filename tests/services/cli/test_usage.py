"""What a person sees of a command: its help, its errors of usage and its progress."""

import os
import re
import subprocess
import sys
from contextlib import suppress

import pytest
import typer

from services.cli.app import app, run
from tests.services.village import TEXT


def commands(command, words=()):
    yield " ".join(words), command
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*words, word))


COMMANDS = dict(commands(typer.main.get_command(app)))


@pytest.mark.parametrize("words", COMMANDS)
def test_help_names_every_flag_and_no_type(capfd, words):
    assert run([*words.split(), "--help"]) == 0
    shown = capfd.readouterr().out
    flags = {flag for each in COMMANDS[words].params for flag in each.opts + each.secondary_opts}
    assert {flag for flag in flags if flag.startswith("--")} <= set(re.findall(r"--[\w-]+", shown))
    assert not re.search(r"[<>{}]|\[\[|\[default|\[required|None|[a-z]\.\.\.$", shown, re.MULTILINE)
    for each in COMMANDS[words].params:
        if each.param_type_name == "option" and not each.is_flag:
            assert re.search(rf"^  {each.opts[0]} \S", shown, re.MULTILINE)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("plan x --hours many", "'--hours': it should be a valid number (see --help)"),
        ("plan x --end z", "'--end': 'z' is not one of 'start', 'own' (see --help)"),
    ],
)
def test_an_error_of_usage_is_plain(capfd, arguments, said):
    assert run(arguments.split()) == 2
    assert capfd.readouterr().err.strip().endswith(said)


def on_a_terminal(arguments):
    """What a command writes to a standard error that is a terminal."""
    ours, its = pytest.importorskip("pty").openpty()
    command, shown = [sys.executable, "-m", "services.cli", *arguments], b""
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=its, env=environment) as child:
        os.close(its)
        with suppress(OSError):  # which is how Linux says that the other end has closed
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert child.returncode == 0, shown
    return shown.decode()


@pytest.mark.parametrize(
    ("arguments", "progress"),
    [
        ("plan --hours 2", "Planning village"),
        pytest.param("backtest --days 0.25", "plans so far", marks=pytest.mark.system),
    ],
)
def test_progress_is_shown_on_a_terminal_and_not_in_a_pipe(capfd, tmp_path, arguments, progress):
    (site := tmp_path / "village.yaml").write_text(TEXT)
    arguments = [*arguments.split(), str(site)]
    assert progress in on_a_terminal(arguments)
    assert run(arguments) == 0
    out, err = capfd.readouterr()
    assert err == "" and progress not in out and "\x1b" not in out
