"""Certificates made for the run."""

from ipaddress import ip_address

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

USES = [x509.ExtendedKeyUsageOID.SERVER_AUTH, x509.ExtendedKeyUsageOID.CLIENT_AUTH]
PASSWORD = "made up pa$$ w0rd"


def authority(folder, name):
    key = cert_gen.generate_private_key()
    made = cert_gen.generate_self_signed_app_certificate(key, name, {}, _names(name), [], 2)
    _save(folder, name, made, key)
    return made, key


def issue(folder, name, signer=None, days=2):
    """Writes <name>.pem and <name>.key."""
    key = cert_gen.generate_private_key()
    if signer:
        request = cert_gen.generate_app_certificate_signing_request(
            key, name, {}, _names(name), USES
        )
        made = cert_gen.sign_certificate_request(request, *signer, days=days)
    else:
        made = cert_gen.generate_self_signed_app_certificate(
            key, name, {}, _names(name), USES, days
        )
    _save(folder, name, made, key)


def _names(name):
    return [x509.UniformResourceIdentifier(f"urn:{name}"), x509.IPAddress(ip_address("127.0.0.1"))]


def _save(folder, name, certificate, key):
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    (folder / f"{name}.key").write_bytes(cert_gen.dump_private_key_as_pem(key))
