"""A PLC of the village: an asyncua server on loopback."""

import time
from contextlib import asynccontextmanager

from asyncua import Server, ua
from asyncua.common.callback import CallbackType

from tests.services.gateways.rig import free_port, moment

Type = ua.VariantType
URI = "urn:village:plc"
INPUTS = {"Level": Type.Double, "Running": Type.Boolean, "Flow": Type.Float, "Text": Type.String}
OUTPUTS = {"Run": Type.Int16, "Remote": Type.Boolean, "Beat": Type.UInt16, "Alarm": Type.Boolean}
OUTPUTS |= {"Main": Type.Float, "MainRemote": Type.Byte, "Speed": Type.UInt16}


def node(name):
    return f"ns=2;s={name}"


class Plc:
    """`writes` has all that clients have written, as (name, value)."""

    def __init__(self):
        self.endpoint, self.writes = f"opc.tcp://127.0.0.1:{free_port()}", []
        self.server, self.beaten = None, 0

    @asynccontextmanager
    async def running(self, **options):
        await self.start(**options)
        try:
            yield self
        finally:
            await self.server.stop()

    async def start(self, prepare=None, users=None):
        """Each start is a cold one, with every node at zero."""
        self.server = server = Server(user_manager=users)
        await server.init()
        server.set_endpoint(self.endpoint)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace(URI)
        for name, kind in (INPUTS | OUTPUTS).items():
            await self.add(name, kind)
        server.subscribe_server_callback(CallbackType.PostWrite, self._note)
        if prepare:
            await prepare(server)
        await server.start()

    async def add(self, name, kind):
        zero = {Type.String: "0", Type.Boolean: False}.get(kind, 0)
        made = await self.server.nodes.objects.add_variable(node(name), f"2:{name}", zero, kind)
        await made.set_writable()

    def __getitem__(self, name):
        return self.server.read_attribute_value(ua.NodeId(name, 2)).Value.Value

    async def set(self, name, value, at=None, status="Good"):
        kind = Type.Null if status.startswith("Bad") else (INPUTS | OUTPUTS).get(name, Type.Double)
        data = ua.DataValue(
            ua.Variant(value, kind), ua.StatusCode(status), moment(at or time.time())
        )
        await self.server.write_attribute_value(ua.NodeId(name, 2), data)

    def _note(self, event, _):
        for each in event.request_params.NodesToWrite if event.is_external else ():
            self.writes.append((each.NodeId.Identifier, each.Value.Value.Value))
            if each.NodeId.Identifier == "Beat":
                self.beaten = time.monotonic()
