"""`clearwell gateway`: connects SCADA to a running service."""

import inspect
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option, Typer

from dispatch.errors import InputError
from services.cli.command import CommandResult, add_command
from services.cli.options import SiteFile, flag
from services.cli.output import say, say_notes, say_tables
from services.cli.serve import CaFile, LogFormat, TokenFile, until_stopped

if TYPE_CHECKING:
    from dispatch.site.schema import Site
    from services.gateways.connector import Connector

_GATEWAY_STATE = Path("clearwell-gateway")
# Each name is that of a command, of an extra, and of a section under `gateways` in the site file.
CONNECTORS = {
    "opcua": ("services.gateways.opcua.connector:OpcUaConnector", "an OPC UA server"),
    "mqtt": ("services.gateways.mqtt:MqttConnector", "an MQTT broker"),
    "modbus": ("services.gateways.modbus.connector:ModbusConnector", "Modbus devices"),
    "sql": ("services.gateways.sql.connector:SqlConnector", "a historian's SQL database"),
    "folder": ("services.gateways.folder.connector:FolderConnector", "files in a folder"),
}
_READ_ONLY = ("sql", "folder")
_NO_LOGIN = ("modbus", "folder")

gateway = Typer(help="Connect SCADA to a running service.", rich_markup_mode=None)


def _command_for(protocol: str) -> Callable[..., CommandResult]:
    variable = _password_variable(protocol)

    def run(
        file: SiteFile,
        url: Annotated[
            str | None, flag("URL", "The service, such as http://127.0.0.1:8080.", "--url")
        ] = None,
        check: Annotated[
            bool, Option("--check", help="Read each tag once, print it, and write nothing.")
        ] = False,
        wait: Annotated[
            float, flag("SECONDS", "The longest that --check waits for the tags.", min=0.1)
        ] = 30,
        token_file: TokenFile = None,
        ca_file: CaFile = None,
        password_file: Annotated[
            Path | None,
            flag("FILE", f"A file that holds the user's password. By default, {variable}."),
        ] = None,
        state: Annotated[
            Path, flag("DIR", "Where it keeps its buffer, and the orders that it has sent.")
        ] = _GATEWAY_STATE,
        port: Annotated[
            int | None,
            flag("N", "Serve /metrics and /healthz on this port of 127.0.0.1.", min=0, max=65535),
        ] = None,
        log_format: LogFormat = "text",
    ) -> CommandResult:
        from services.runtime.logs import logging_to

        if check:
            return _check(protocol, *_connector(protocol, file, password_file, True), wait)
        if url is None:
            raise InputError("name the service with --url, or try the tags with --check")
        with until_stopped(), logging_to(log_format):
            from services.api.client import connection
            from services.gateways.process import run_gateway

            site, connector = _connector(protocol, file, password_file, False)
            service = connection(url, token_file, ca_file)
            run_gateway(connector, site.id, protocol, service, state, port)
        return CommandResult({"stopped": "on request"})

    orders = "" if protocol in _READ_ONLY else ", and write the orders"
    run.__doc__ = f"Read tags from {CONNECTORS[protocol][1]}{orders}."
    if protocol in _NO_LOGIN:
        whole = inspect.signature(run)
        kept = [each for each in whole.parameters.values() if each.name != "password_file"]
        vars(run)["__signature__"] = whole.replace(parameters=kept)
    return run


def _connector(
    protocol: str, file: Path, password_file: Path | None, is_check: bool
) -> "tuple[Site, Connector]":
    from pkgutil import resolve_name

    from services.gateways.connector import ConnectorSetup

    with _needs_extra(protocol):
        make_connector = resolve_name(CONNECTORS[protocol][0])
    site, settings = _read_settings(file, protocol)
    variable = _password_variable(protocol)
    password = None if protocol in _NO_LOGIN else _password(settings.user, password_file, variable)
    return site, make_connector(settings, ConnectorSetup(site, file.parent, password, is_check))


def _check(protocol: str, site: "Site", connector: "Connector", wait_s: float) -> CommandResult:
    from services.explain.words import counted, duration
    from services.gateways.check import check_tags
    from services.reports.files import TextTable

    found = check_tags(connector, site, protocol, wait_s)
    failed = sum(bool(each.fault) for each in found.tags)

    def show() -> None:
        say_notes(found.notes)
        rows = [
            [
                each.tag,
                f"{each.asset} {each.quantity}",
                "" if each.value is None else f"{each.value:.6g}",
                "" if each.value is None else each.unit,
                "" if each.age_s is None else duration(max(each.age_s, 0)),
                each.fault or each.quality or "",
            ]
            for each in found.tags
        ]
        headings = ["Tag", "Measures", "Value", "Unit", "Age", "Result"]
        say_tables(TextTable(headings, rows, (0, 1, 3, 5)))
        for fault in found.faults:
            say(f"Fault: {fault}", "red")
        good = f"{len(found.tags) - failed} of {counted(len(found.tags), 'tag')}"
        say(f"Read {good} from {connector.address}. Nothing was written.")

    summary = {"site": site.id, "tags": found.tags, "faults": found.faults, "notes": found.notes}
    return CommandResult(summary, show, acceptable=not (failed or found.faults))


def _password_variable(protocol: str) -> str:
    return f"CLEARWELL_{protocol.upper()}_PASSWORD"


def certificate(
    file: SiteFile,
    days: Annotated[int, flag("N", "How long it is valid.", min=1, max=36500)] = 1825,
) -> CommandResult:
    """Make the OPC UA gateway's certificate and key.

    They are written where the site file says.
    """
    with _needs_extra("opcua"):
        from services.gateways.opcua.certificates import make_certificate, thumbprint

    site, opcua = _read_settings(file, "opcua")
    if opcua.security == "none":
        raise InputError("has `security: none`, which uses no certificate", file)
    pem, key = file.parent / opcua.certificate, file.parent / opcua.private_key
    made = make_certificate(pem, key, site.id, days)
    ends, mark = f"{made.not_valid_after_utc:%Y-%m-%d}", thumbprint(made)

    def show() -> None:
        say(f"Made {pem}, valid until {ends}. Keep its key, {key}, on this machine.")
        say(f"Have the server trust it. Its thumbprint is {mark}.")

    summary = {"certificate": pem, "private_key": key, "valid_until": ends, "thumbprint": mark}
    return CommandResult(summary, show)


for _protocol in CONNECTORS:
    add_command(gateway, _command_for(_protocol), _protocol)
add_command(gateway, certificate)


@contextmanager
def _needs_extra(name: str) -> Iterator[None]:
    """Turn a missing optional library into advice on how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        cause = f"this needs {error.name}; in Clearwell's folder, run: pip install '.[{name}]'"
        raise InputError(cause) from None


def _read_settings(file: Path, protocol: str) -> "tuple[Site, Any]":
    from dispatch.site.load import load_site

    site = load_site(file)
    if (settings := getattr(site.gateways, protocol)) is None:
        raise InputError(f"has no `{protocol}` under `gateways`, to say where to connect", file)
    return site, settings


def _password(user: str | None, file: Path | None, variable: str) -> str | None:
    from dispatch.text_files import read_text

    password = read_text(file, 10_000).rstrip("\r\n") if file else os.environ.get(variable, "")
    if user and not password:
        raise InputError(f"the user {user!r} needs a password: set {variable} or --password-file")
    if password and not user:
        raise InputError("a password is given, but the site file names no `user`", file or variable)
    return password or None
