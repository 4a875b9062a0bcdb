"""The commands of a shell block, and what the tests do with each."""

import re
import shlex

import typer

from services.cli.app import app

CLI = typer.main.get_command(app)
RUN = {"clearwell", "curl", "openssl", "cp", "install", "kcat", "echo", "cat", "date"}
NOT_RUN = {
    r"make (demo|test)$": "CI runs `make test`, and .ci/installs runs `clearwell demo`",
    r"python3 -m venv |\. \.venv/bin/activate$|\S*pip install ": ".ci/installs tests installing",
    r"docker |cd deploy$": "needs Docker; tests/deploy runs the containers' command lines",
    r"systemctl ": "needs systemd; tests/deploy runs the units' command lines",
    r"useradd |chgrp |runuser ": "needs root, and a user of the service's own",
}
# Of a flag that is given twice, the last counts.
SHORTER = {
    "demo": "--hours 0.5",
    "plan": "--time-limit 2",
    "simulate": "--hours 0.2 --speed 600",
    "backtest": "--days 0.125 --time-limit 0.5",
    "replay": "--advise-hours 1 --time-limit 0.5",
    "drought": "--months 12",
    "triggers": "--time-limit 2",
    "pressures": "--time-limit 1",
}


def commands(block):
    """Each command on one line of its own, without comments."""
    found, begun = [], ""
    for line in block.text.splitlines():
        begun = f"{begun} {re.sub(r'(^| )#( .*|$)', '', line).strip()}".strip()
        if begun.endswith("\\"):
            begun = begun[:-1]
        elif begun and not begun.endswith("|") and begun.count("'") % 2 == 0:
            found.append(begun.removeprefix("/opt/clearwell/bin/"))
            begun = ""
    assert not begun, f"{block}: this does not end: {begun}"
    return found


def why_not_run(command):
    reason = next((why for form, why in NOT_RUN.items() if re.match(form, command)), None)
    if reason is None:
        programs = {part.split()[0] for part in re.split(r"[|;&]+", _unquoted(command))}
        programs |= set(re.findall(r"(?:\$\(|`)\s*(\S+)", command))
        assert programs <= RUN, f"add this to RUN, or to NOT_RUN with its reason: {command}"
    return reason


def _unquoted(command):
    return re.sub(r"'[^']*'|\"[^\"]*\"", "''", command)


def arguments(command):
    """What the command hands to `clearwell`, even through docker or runuser; or None."""
    words = shlex.split(command.partition(" > ")[0])
    if words[0] == "clearwell":
        return words[1:]
    for at, word in enumerate(words):
        before = [each.rpartition("/")[2] for each in words[max(at - 2, 0) : at]]
        if word in CLI.commands and "clearwell" in before:
            return words[at:]
    return None


def job_of(words):
    """The command that these words name, and the rest of them."""
    job = CLI
    while words and hasattr(job, "commands") and not words[0].startswith("-"):
        assert words[0] in job.commands, f"clearwell has no command {words[0]!r}"
        job, words = job.commands[words[0]], words[1:]
    return job, words


def every_job(job=CLI, name="clearwell"):
    yield name, job
    for word, each in getattr(job, "commands", {}).items():
        yield from every_job(each, f"{name} {word}")


def flags_of(job):
    named = {name for each in job.params for name in (*each.opts, *each.secondary_opts)}
    return {name for name in named if name.startswith("--")}
