"""An OPC UA server as the plant's end of a gateway."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties, der_from_x509, pem_from_key

from dispatch.inputs.units import UNITS
from dispatch.site.gateways import OpcUa, Outputs
from services.dispatcher.setpoints import Setpoint
from services.gateways.connector import Inlet, RefusedError, Setup, Status
from services.gateways.opcua.certificates import Credentials, out_of_date, read_credentials
from services.gateways.opcua.nodes import MissingNodeError, Nodes
from services.gateways.opcua.subscriber import Subscriber
from services.gateways.opcua.values import beat_in_type

PORT = 4840
ANSWER_S = 5.0
# PLCs have few sessions, and one that a crash leaves behind must soon be free again.
SESSION_S = 30


class OpcUaConnector:
    def __init__(self, settings: OpcUa, setup: Setup) -> None:
        self.address, self.assets = settings.endpoint, settings.writes
        self.beat_s = settings.heartbeat_every
        self._settings, self._setup = settings, setup
        files = settings.certificate, settings.private_key, settings.server_certificate
        given = [setup.folder / file for file in files if file]
        self._credentials = read_credentials(*given) if settings.security != "none" else None
        # It logs tracebacks of what it then raises, and we report that once, in plain words.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)

    @asynccontextmanager
    async def connect(self, inlet: Inlet) -> AsyncIterator["OpcUaLink"]:
        url = urlsplit(self.address)
        url = url if url.port else url._replace(netloc=f"{url.netloc}:{PORT}")
        client = Client(url.geturl(), ANSWER_S, watchdog_intervall=ANSWER_S)
        client.name = client.description = "Clearwell gateway"
        client.application_uri = client.product_uri = "urn:clearwell"
        client.session_timeout = 1000 * SESSION_S
        if self._credentials:
            await self._secure(client, self._credentials)
        try:
            await client.connect()
        except (TimeoutError, ua.UaError) as error:
            raise ConnectionError(f"{str(error) or 'no session'}; {self._advice}") from None
        try:
            nodes = Nodes(client, await client.get_namespace_array())
            subscriber = Subscriber(self._setup.site, nodes, inlet, self._settings.sampling)
            yield OpcUaLink(self._settings, client, nodes, subscriber, inlet)
        finally:
            await client.disconnect()

    @property
    def _advice(self) -> str:
        if self._credentials is None:
            return "does the server allow anonymous sessions with no security?"
        return "is `server_certificate` its own, and does it accept our certificate and user?"

    async def _secure(self, client: Client, credentials: Credentials) -> None:
        """Only the holder of the trusted certificate's key can answer, or read the password."""
        if why := out_of_date(credentials.server):
            raise ConnectionError(f"the server's certificate {why}")
        client.application_uri = credentials.application
        await client.set_security(
            SecurityPolicyBasic256Sha256,
            der_from_x509(credentials.certificate),
            CertProperties(pem_from_key(credentials.key), "pem"),
            server_certificate=der_from_x509(credentials.server),
            mode=ua.MessageSecurityMode.SignAndEncrypt,
        )
        if self._settings.user and self._setup.password:
            client.set_user(self._settings.user)
            client.set_password(self._setup.password)


class OpcUaLink:
    def __init__(
        self, settings: OpcUa, client: Client, nodes: Nodes, subscriber: Subscriber, inlet: Inlet
    ) -> None:
        self._settings, self._client, self._nodes = settings, client, nodes
        self._subscriber, self._health = subscriber, inlet.health
        self._alarm: bool | None = None

    async def listen(self) -> None:
        await self._subscriber.run(self._client)

    async def order(self, setpoint: Setpoint, still: Callable[[], bool]) -> None:
        """`remote` goes last, so that the PLC never obeys a value that did not read back."""
        outputs = self._settings.writes[setpoint.asset]
        for node, value in {**_values(setpoint, outputs), outputs.remote: 1.0}.items():
            await self._keep(node, value, still)

    async def hand_back(self, asset: str, seq: int) -> None:
        outputs = self._settings.writes[asset]
        for node in (outputs.value, outputs.setting):
            self._health.mend("write", f"node {node}")
        with suppress(MissingNodeError):  # what is not there holds nothing
            await self._keep(outputs.remote, 0)

    async def beat(self, count: int) -> None:
        if node := self._settings.heartbeat:
            await self._nodes.keep(node, beat_in_type(count, await self._nodes.type_of(node)))

    async def show(self, status: Status) -> None:
        node, has_begun = self._settings.alarm, status.steering or self._alarm is not None
        if node and (has_begun or status.write_fails) and status.write_fails != self._alarm:
            self._alarm = status.write_fails
            try:
                await self._nodes.keep(node, status.write_fails)
            except RefusedError as error:
                self._health.fail("plant", "alarm", f"the alarm cannot be set: {error}")
            else:
                self._health.mend("plant", "alarm")

    async def _keep(
        self, node: str, value: float, still: Callable[[], bool] = lambda: True
    ) -> None:
        await self._nodes.keep(node, value, still)
        if node in self._nodes.disturbed:
            found = repr(self._nodes.disturbed[node])[:80]
            said = f"something else changed {node} to {found}, and it was written again"
            self._health.fail("write", f"node {node}", said)
        else:
            self._health.mend("write", f"node {node}")


def _values(setpoint: Setpoint, outputs: Outputs) -> dict[str, float]:
    """What each node gets, in the order of writing: a speed comes before the start."""
    value, setting = setpoint.value, setpoint.setting
    if setpoint.action == "flow":
        value *= UNITS["flow"][setpoint.unit] / UNITS["flow"][outputs.unit or "L/s"] / outputs.scale
    full_speed = 1.0 if setpoint.action == "run" else None
    setting = full_speed if setting is None else setting
    if setting is None or not value:
        return {outputs.value: value}
    if outputs.setting:
        return {outputs.setting: setting / outputs.setting_scale, outputs.value: value}
    if setting != full_speed:
        raise RefusedError("the site file gives it no `setting` node")
    return {outputs.value: value}
