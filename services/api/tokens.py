"""The tokens file: who may use the API. It holds hashes only, one to a line."""

import hashlib
import hmac
import logging
import re
import secrets
from pathlib import Path
from typing import Literal, NamedTuple, get_args

from dispatch.errors import InputError
from dispatch.text_files import read_text
from services.runtime.files import locked, replacing

log = logging.getLogger("clearwell")

Role = Literal["viewer", "operator", "ingest"]
ROLES: tuple[Role, ...] = get_args(Role)
VERSION = 1
MAX_TOKENS_FILE_BYTES = 2_000_000

_HEAD = f"# Clearwell's tokens: role, hash, name. Delete a line to revoke it.\nversion {VERSION}\n"
_VERSION = re.compile(r"version\s+(\d{1,9})", re.IGNORECASE)
_ENTRY = re.compile(r"(\S+)\s+sha256:([0-9a-f]{64})\s+(.+)", re.IGNORECASE)


class Caller(NamedTuple):
    name: str
    role: Role


# The caller of a service that has no tokens. It may do everything.
LOCAL = Caller("local", "operator")


class TokenEntry(NamedTuple):
    caller: Caller
    digest: bytes
    line: int


class Tokens:
    """The valid tokens. The file is read again when it changes, so no restart is needed."""

    def __init__(self, file: Path) -> None:
        self._file, self._stamp = file, _stamp(file)
        self._entries, self.fault = read_entries(file), ""
        if not self._entries:
            raise InputError(f"holds no token; {how_to_make(file)}", file)

    def caller(self, token: str) -> Caller | None:
        if (stamp := _stamp(self._file)) != self._stamp or self.fault:
            self._stamp = stamp
            self._read_again()
        digest = _digest(token)
        found = [each.caller for each in self._entries if hmac.compare_digest(each.digest, digest)]
        return found[0] if found else None

    def _read_again(self) -> None:
        """Skip invalid lines: one mistake must not lock everyone out, or undo a revocation."""
        try:
            self._entries, mistakes = _parse(_read(self._file), self._file)
        except InputError as error:
            if self.fault != str(error):
                log.error("no token is accepted until the file is corrected: %s", error)
            self._entries, self.fault = [], str(error)
            return
        self.fault = ""
        log.info("the tokens file has changed, and holds %d token(s)", len(self._entries))
        for mistake in mistakes[:10]:
            log.error("a token is left out: %s", mistake)


def how_to_make(file: Path | str = "FILE") -> str:
    return f"make one with `clearwell token NAME --role operator --tokens {file}`"


def read_entries(file: Path) -> list[TokenEntry]:
    return _strictly(_read(file), file)


def issue(file: Path, caller: Caller) -> str:
    """Store a new token's hash, and return the token. A name may have several."""
    if fault := _name_fault(caller.name):
        raise InputError(fault)
    token = f"cw_{secrets.token_urlsafe(32)}"
    with locked(file.resolve().parent):
        text = (_read(file).rstrip() if file.exists() else "") or _HEAD.rstrip()
        _strictly(text, file)
        _write(file, f"{text}\n{caller.role:8} sha256:{_digest(token).hex()} {caller.name}\n")
    return token


def revoke(file: Path, name: str) -> int:
    """Remove all of a name's tokens, and return their number."""
    with locked(file.resolve().parent):
        text = _read(file)
        gone = {each.line for each in _parse(text, file)[0] if each.caller.name == name}
        if not gone:
            raise InputError(f"holds no token of {name!r}", file)
        lines = enumerate(text.split("\n"), 1)
        _write(file, "\n".join(line for number, line in lines if number not in gone))
    return len(gone)


def _read(file: Path) -> str:
    return read_text(file, MAX_TOKENS_FILE_BYTES)


def _write(file: Path, text: str) -> None:
    with replacing(file) as draft:
        draft.write_text(text, encoding="utf-8")


def _strictly(text: str, file: Path) -> list[TokenEntry]:
    entries, mistakes = _parse(text, file)
    if mistakes:
        raise mistakes[0]
    return entries


def _parse(text: str, file: Path) -> tuple[list[TokenEntry], list[InputError]]:
    """No message quotes a line, since someone may have pasted a token there."""
    stripped = enumerate((line.strip() for line in text.split("\n")), 1)
    lines = [(number, line) for number, line in stripped if line and not line.startswith("#")]
    if not lines or not (version := _VERSION.fullmatch(lines[0][1])):
        cause = f"is no tokens file, which begins with `version {VERSION}`; {how_to_make()}"
        raise InputError(cause, file)
    if int(version[1]) > VERSION:
        raise InputError(f"a later release wrote it (format {version[1]}, not {VERSION})", file)
    entries: dict[bytes, TokenEntry] = {}
    mistakes = []
    for number, line in lines[1:]:
        try:
            entry = _entry(line, number)
            if (first := entries.setdefault(entry.digest, entry)) is not entry:
                raise ValueError(f"this hash is on line {first.line} too")
        except ValueError as error:
            mistakes.append(InputError(str(error), file, number))
    return list(entries.values()), mistakes


def _entry(line: str, number: int) -> TokenEntry:
    if not (parts := _ENTRY.fullmatch(line)):
        raise ValueError("a line is a role, `sha256:` with 64 hex digits, and a name")
    role = next((each for each in ROLES if each == parts[1].lower()), None)
    if role is None:
        raise ValueError(f"the role must be one of {', '.join(ROLES)}")
    if fault := _name_fault(parts[3]):
        raise ValueError(fault)
    return TokenEntry(Caller(parts[3], role), bytes.fromhex(parts[2]), number)


def _name_fault(name: str) -> str:
    if not (0 < len(name) <= 64 and name.isprintable() and name == name.strip()):
        return "a name is 1 to 64 printable characters, with no space at either end"
    if name.lower() in (LOCAL.name, "clearwell"):
        return f"the name {name!r} is kept for the service's own use in the audit trail"
    return ""


def _digest(token: str) -> bytes:
    """A token is 256 random bits, so it needs no salt and no slow hash."""
    return hashlib.sha256(token.encode()).digest()


def _stamp(file: Path) -> tuple[int, ...]:
    try:
        stat = file.stat()
    except OSError:
        return ()
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
