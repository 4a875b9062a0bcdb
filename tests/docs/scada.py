"""The PLC and the broker of a site file, on loopback and as secure as that file asks.

The PLC is a program: python -m tests.docs.scada SITE
"""

import asyncio
import getpass
import sys
from pathlib import Path
from urllib.parse import urlsplit

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from dispatch.site.load import load_site
from tests.services.gateways import keys


def mosquitto_settings(file):
    mqtt, folder = load_site(file).gateways.mqtt, file.parent
    signer = keys.authority(folder, "authority")
    keys.issue(folder, "broker", signer)
    _put(folder / mqtt.ca_file, (folder / "authority.pem").read_bytes())
    (settings := folder / "mosquitto.conf").write_text(
        f"user {getpass.getuser()}\nlistener {urlsplit(mqtt.broker).port} 127.0.0.1\n"
        f"allow_anonymous true\ncertfile {folder}/broker.pem\nkeyfile {folder}/broker.key\n"
    )
    return settings


def _put(file, content):
    file.parent.mkdir(exist_ok=True)
    file.write_bytes(content)


class _Anyone:
    def get_user(self, *_, **__):
        return User(UserRole.User)


async def _plc(file):
    site, folder, server = load_site(file), file.parent, Server(user_manager=_Anyone())
    opcua = site.gateways.opcua
    keys.issue(folder, "plc")
    certificate = x509.load_pem_x509_certificate((folder / "plc.pem").read_bytes())
    _put(folder / opcua.server_certificate, certificate.public_bytes(Encoding.DER))
    await server.init()
    server.set_endpoint(opcua.endpoint)
    server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    await server.load_certificate(folder / "plc.pem")
    await server.load_private_key(folder / "plc.key", format="pem")
    for uri in ("urn:two", "urn:three"):
        await server.register_namespace(uri)
    nodes = [opcua.heartbeat, opcua.alarm, *(tag.node for tag in site.tags.values())]
    nodes += [node for each in opcua.writes.values() for node in (each.value, each.remote)]
    for number, node in enumerate(filter(None, nodes)):
        made = await server.nodes.objects.add_variable(node, f"2:node{number}", 0)
        await made.set_writable()
    async with server:
        print("ready", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_plc(Path(sys.argv[1])))
