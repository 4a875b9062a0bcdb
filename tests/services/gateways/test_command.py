"""Set-ups that `clearwell gateway` refuses before it connects to anything."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from services.cli.app import run
from services.cli.gateway import CONNECTORS
from tests.services.gateways import keys
from tests.services.gateways.rig import free_port

EXAMPLE = Path(__file__).parents[3] / "examples/gateways.yaml"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The example with all of its files, and with its hosts on loopback."""
    folder = tmp_path_factory.mktemp("site")
    text = EXAMPLE.read_text("utf-8")
    for host in ("plc.example:4840", "broker.example:8883"):
        text = text.replace(host, f"127.0.0.1:{free_port()}")
    (folder / "site.yaml").write_text(text)
    assert run(["gateway", "certificate", str(folder / "site.yaml")]) == 0
    keys.issue(folder / "pki", "authority")
    keys.issue(folder / "pki", "expired", days=0)
    shutil.copy(folder / "pki/authority.pem", folder / "pki/plc.der")
    (folder / "password").write_text(keys.PASSWORD + "\n")
    return folder


@pytest.fixture
def refusal(whole, tmp_path, monkeypatch, capsys):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def refusal(protocol, more="--password-file password"):
        url = "" if protocol == "certificate" else f"--url http://127.0.0.1:{free_port()}"
        assert run(f"gateway {protocol} site.yaml {url} {more}".split()) == 2
        said = capsys.readouterr().err
        assert keys.PASSWORD not in said
        return said

    return refusal


@pytest.mark.parametrize(
    ("protocol", "file", "replacement", "said"),
    [
        ("opcua", "gateway.der", None, "`clearwell gateway certificate SITE` makes one"),
        ("opcua", "plc.der", None, "export it from the server"),
        ("opcua", "plc.der", "expired.pem", "is valid only from"),
        ("opcua", "plc.der", "gateway.key", "is not a certificate"),
        ("opcua", "gateway.key", "authority.key", "is not the key of"),
        ("opcua", "gateway.key", "gateway.der", "is not an RSA private key"),
        ("mqtt", "authority.pem", None, "No such file"),
        ("mqtt", "authority.pem", "gateway.key", "holds no certificate"),
    ],
)
def test_a_wrong_file_is_named(refusal, protocol, file, replacement, said):
    Path("pki", file).unlink()
    if replacement:
        shutil.copy(Path("pki", replacement), Path("pki", file))
    assert f"{file}: " in (told := refusal(protocol)) and said in told


def test_other_refusals(refusal):
    assert "set CLEARWELL_MQTT_PASSWORD or --password-file" in refusal("mqtt", "")
    assert "is there already" in refusal("certificate", "")
    assert "cannot keep" in refusal("opcua", "--password-file password --state password")
    text = Path("site.yaml").read_text()
    Path("site.yaml").write_text(text.replace("    user: clearwell\n", ""))
    assert "names no `user`" in refusal("mqtt")
    Path("site.yaml").write_text(text.partition("\ngateways:")[0])
    assert "has no `opcua` under `gateways`" in refusal("opcua")


@pytest.mark.parametrize(("protocol", "library"), [("opcua", "asyncua"), ("mqtt", "aiomqtt")])
def test_without_its_extra_it_says_what_to_install(refusal, monkeypatch, protocol, library):
    monkeypatch.delitem(sys.modules, CONNECTORS[protocol][0].partition(":")[0], raising=False)
    monkeypatch.setitem(sys.modules, library, None)
    assert f"pip install '.[{protocol}]'" in refusal(protocol)


def test_help_needs_neither_extra():
    script = "import sys; sys.modules.update(asyncua=None, aiomqtt=None)\n"
    script += "from services.cli.app import run; run(['--help']); run(['gateway', 'mqtt', '-h'])"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "CLEARWELL_MQTT_PASSWORD" in out.stdout
