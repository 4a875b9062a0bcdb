"""Certificates and passwords, against an asyncua server that demands both."""

import asyncio
import json
import stat

import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509

from dispatch.site.load import load_site
from services.cli.app import run
from services.gateways.connector import ConnectorSetup
from services.gateways.opcua import connector
from tests.services.gateways import keys
from tests.services.gateways.plc import Plc
from tests.services.gateways.rig import Api, gateway, order, says, until
from tests.services.village import TEXT

pytestmark = pytest.mark.system

SITE = """
tags:
  LT: {measures: tower.level, node: ns=2;s=Level}
gateways:
  opcua:
    endpoint: %s
    certificate: pki/gateway.der
    private_key: pki/gateway.key
    server_certificate: plc.pem
    user: works
    heartbeat: ns=2;s=Beat
    writes:
      lift: {value: ns=2;s=Run, remote: ns=2;s=Remote}
"""


class Users:
    def __init__(self):
        self.tried = []

    def get_user(self, _, username=None, password=None, certificate=None):
        self.tried.append(password)
        return User(UserRole.User) if (username, password) == ("works", keys.PASSWORD) else None


def test_both_sides_must_be_who_they_claim(tmp_path, capsys, caplog, monkeypatch):
    plc, users, file = Plc(), Users(), tmp_path / "village.yaml"
    file.write_text(TEXT + SITE % plc.endpoint)
    for name in ("plc", "stranger"):
        keys.issue(tmp_path, name)
    assert run(["gateway", "certificate", str(file), "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["thumbprint"]) == 40
    assert stat.S_IMODE((tmp_path / "pki/gateway.key").stat().st_mode) == 0o600
    trusted = x509.load_der_x509_certificate((tmp_path / "pki/gateway.der").read_bytes())

    async def only_the_gateway(certificate, application):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        uris = names.get_values_for_type(x509.UniformResourceIdentifier)
        if certificate != trusted or application.ApplicationUri not in uris:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    async def secure(server):
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        server.set_certificate_validator(only_the_gateway)
        await server.load_certificate(tmp_path / "plc.pem")
        await server.load_private_key(tmp_path / "plc.key", format="pem")

    def attempt(api, password=keys.PASSWORD, **wrong):
        site = load_site(file)
        settings = site.gateways.opcua.model_copy(update=wrong)
        return gateway(
            connector.OpcUaConnector(settings, ConnectorSetup(site, tmp_path, password)),
            api,
            tmp_path,
        )

    async def scenario():
        async with plc.running(prepare=secure, users=users):
            for words, wrong in [
                ("is `server_certificate` its own", {"server_certificate": "stranger.pem"}),
                ("Untrusted", {"certificate": "stranger.pem", "private_key": "stranger.key"}),
                ("no security", {"security": "none"}),
                ("BadUserAccessDenied", {"password": "wrong"}),
            ]:
                async with attempt(api := Api(order(1)), **wrong) as health:
                    await until(lambda words=words, health=health: says(health, words))
                assert (plc.writes, api.frames) == ([], []) and keys.PASSWORD not in users.tried
            async with attempt(api := Api(order(1))):
                await until(lambda: plc["Remote"] and api.readings("LT"))

    monkeypatch.setattr(connector, "ANSWER_S", 2)
    caplog.set_level("DEBUG")
    asyncio.run(scenario())
    assert keys.PASSWORD not in caplog.text
