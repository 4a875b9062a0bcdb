import hashlib
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from dispatch.errors import InputError
from services.api.client import connection
from services.api.tokens import Caller, Tokens, issue, read_entries, revoke
from services.cli.app import run

ANNA = Caller("Zoë de la Cour", "operator")
HASH = hashlib.sha256(b"cw_made-up").hexdigest()


def test_the_command_prints_a_token_and_stores_only_its_hash(tmp_path, capfd):
    file = tmp_path / "tokens"
    assert run(["token", ANNA.name, "--role", "operator", "--tokens", str(file)]) == 0
    (token,) = capfd.readouterr().out.splitlines()
    text, tokens = file.read_text("utf-8"), Tokens(file)
    assert token not in text and hashlib.sha256(token.encode()).hexdigest() in text
    assert tokens.caller(token) == ANNA and tokens.caller("") is None
    assert sys.platform == "win32" or file.stat().st_mode & 0o777 == 0o600
    renew = ["--revoke", "--role", "viewer", "--tokens", str(file), "--json"]
    assert run(["token", ANNA.name, *renew]) == 0
    again = json.loads(capfd.readouterr().out)
    assert (tokens.caller(token), tokens.caller(again["token"]).role) == (None, "viewer")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_by_hand_reads_the_same_and_keeps_its_comments(tmp_path, encoding):
    text = f"\r\n# ours\r\nVersion 1 \r\n\r\n Operator\tSHA256:{HASH.upper()}  {ANNA.name} "
    (file := tmp_path / "tokens").write_bytes(text.encode(encoding))
    file.chmod(0o640)
    mode = file.stat().st_mode
    assert Tokens(file).caller("cw_made-up") == ANNA
    issue(file, Caller("wall", "viewer"))
    assert revoke(file, ANNA.name) == 1
    assert [each.caller.name for each in read_entries(file)] == ["wall"]
    assert "# ours" in file.read_text() and file.stat().st_mode == mode


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("cw_made-up\n", "is no tokens file"),
        ("version 2\n", "a later release"),
        ("version 1\n", "holds no token; make one with `clearwell token"),
        ("version 1\noperator cw_made-up anna\n", "tokens:2: a line is a role"),
        (f"version 1\nadmin sha256:{HASH} anna\n", "tokens:2: the role must be"),
        (f"version 1\nviewer sha256:{HASH} a\noperator sha256:{HASH} b", ":3: .* on line 2 too"),
    ],
)
def test_a_bad_file_is_refused_and_not_quoted(tmp_path, text, said):
    (file := tmp_path / "tokens").write_text(text)
    with pytest.raises(InputError, match=said) as error:
        Tokens(file)
    assert "made-up" not in str(error.value)


def test_a_slip_in_an_edit_loses_only_its_own_line(tmp_path, caplog):
    file = tmp_path / "tokens"
    made = [issue(file, Caller(name, "viewer")) for name in ("gone", "slip", "kept")]
    tokens, (*head, _, slip, kept) = Tokens(file), file.read_text().splitlines()
    file.write_text("\n".join([*head, slip[1:], kept]))
    assert [bool(tokens.caller(each)) for each in made] == [False, False, True]
    assert "tokens:3: the role must be" in caplog.text


@pytest.mark.parametrize("name", ["", " a", "a\noperator", "Local", "a\u2028b", "x" * 65])
def test_a_name_can_neither_add_a_line_nor_pass_for_the_service(tmp_path, name):
    with pytest.raises(InputError, match="name"):
        issue(tmp_path / "tokens", Caller(name, "viewer"))


def test_another_file_is_not_overwritten_and_a_misspelt_name_is_not_revoked(tmp_path):
    (site := tmp_path / "site.yaml").write_text("id: town\n")
    with pytest.raises(InputError, match="is no tokens file"):
        issue(site, ANNA)
    assert site.read_text() == "id: town\n"
    issue(tmp_path / "tokens", ANNA)
    with pytest.raises(InputError, match="holds no token of 'Zoe'"):
        revoke(tmp_path / "tokens", "Zoe")


def test_tokens_made_at_the_same_time_are_all_kept(tmp_path):
    with ThreadPoolExecutor(6) as pool:
        made = list(pool.map(lambda _: issue(tmp_path / "tokens", ANNA), range(12)))
    assert all(map(Tokens(tmp_path / "tokens").caller, made))


def test_a_client_takes_its_token_from_a_file_or_the_environment(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CLEARWELL_TOKEN", "cw_set")
    (file := tmp_path / "token").write_text("cw_saved\r\n", "utf-16")
    assert connection("http://[::1]:1")["headers"]["Authorization"] == "Bearer cw_set"
    assert not caplog.text
    assert connection("http://a.example", file)["headers"]["Authorization"] == "Bearer cw_saved"
    assert "unencrypted" in caplog.text


@pytest.mark.parametrize(
    ("url", "token", "ca", "said"),
    [
        ("localhost:8080", None, None, "--url must be"),
        ("http://localhost:port", None, None, "--url must be"),
        ("http://localhost:99999", None, None, "--url must be"),
        ("http://me:hush@localhost", None, None, "no password"),
        ("http://localhost", "", None, "must hold one token"),
        ("http://localhost", "version 1\nhush", None, "must hold one token"),
        ("http://localhost", None, "", "begins with https"),
        ("https://localhost", None, "", "holds no certificate"),
        ("https://localhost", None, "hush é", "holds no certificate"),
    ],
)
def test_a_clients_bad_options_are_told_plainly(tmp_path, url, token, ca, said):
    files = [None if text is None else tmp_path / "file" for text in (token, ca)]
    (tmp_path / "file").write_text(token or ca or "", "utf-8")
    with pytest.raises(InputError, match=said) as error:
        connection(url, *files)
    assert "hush" not in str(error.value)
