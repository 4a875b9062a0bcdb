"""The one decoder of users' files."""

import codecs
import re
from pathlib import Path

from dispatch.errors import InputError

MAX_BYTES = 100_000_000

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")


def read_text(path: Path | str, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file in UTF-8, UTF-16 or cp1252, with every line ending in a plain newline."""
    return decode(read_bytes(path, max_bytes), path)


def read_bytes(path: Path | str, max_bytes: int = MAX_BYTES) -> bytes:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError("there is no such file", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    if len(raw) > max_bytes:
        raise InputError(f"is larger than the limit of {max_bytes / 1e6:g} MB", path)
    return raw


def decode(raw: bytes, path: Path | str) -> str:
    refusal = InputError("is not text in UTF-8, UTF-16 or cp1252; save it as UTF-8", path)
    encoding = _encoding(raw)
    try:
        if encoding.startswith("utf-8"):
            # Byte by byte, since a file that was edited in two programs may hold both.
            text = _NOT_UTF8.sub(_as_cp1252, raw.decode(encoding, "surrogateescape"))
        else:
            text = raw.decode(encoding)
    except UnicodeDecodeError:
        raise refusal from None
    # Old Windows programs close a file with Ctrl-Z, or pad it with zeros.
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise refusal
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _as_cp1252(escaped: re.Match[str]) -> str:
    return escaped[0].encode("utf-8", "surrogateescape").decode("cp1252")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside each digit and Latin letter.
    head = raw[:4096].rstrip(b"\x00")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
