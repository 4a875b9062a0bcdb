"""Reads users' files within limits of size and time, and decodes their text."""

import codecs
import re
import stat
import unicodedata
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import NamedTuple

from dispatch.errors import InputError

MAX_BYTES = 100_000_000
MAX_WAIT_S = 20

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGE = re.compile(
    r"cp\d+|iso8859-\d+|gb\w+|big5\w*|shift_jis|euc_\w+|koi8-\w|mac-\w+|tis-620|utf-8"
)
_DECLARED = re.compile(rb"[#;] *encoding: *([\w-]{1,30})", re.IGNORECASE)
# Bytes that are not UTF-8 are first held as these surrogates.
_AS_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or "\x00" for byte in range(128, 256)
}
_STRAY = re.compile("[\udc80-\udcff]")
_RUN = re.compile(r"[^\x00-\x7f]{2,40}")


class Text(NamedTuple):
    """Every line of `content` ends in a plain newline, and each accented letter is composed."""

    content: str
    # The file's own, or "" if it is in a form of Unicode.
    code_page: str = ""
    # Where cp1252 was only assumed: a word that shows it, and whether it looks wrong.
    sample: str = ""
    is_garbled: bool = False

    def assumption(self, remedy: str) -> str:
        """The end of a sentence that tells the user which code page was assumed."""
        return f"is not UTF-8, and in cp1252 it reads {self.sample!r}; if that is wrong, {remedy}"


def read_text(path: Path | str, max_bytes: int = MAX_BYTES) -> str:
    """For a file that holds no names, so that its code page does not matter."""
    return decode(read_bytes(path, max_bytes), path, "save it as UTF-8").content


def read_bytes(path: Path | str, max_bytes: int = MAX_BYTES) -> bytes:
    too_large = InputError(f"is larger than the limit of {max_bytes / 1e6:g} MB", path)
    try:
        facts = Path(path).stat()
        if facts.st_size > max_bytes:
            raise too_large
        read = _head if stat.S_ISREG(facts.st_mode) else _head_in_time
        raw = read(path, max_bytes + 1)
    except FileNotFoundError:
        raise InputError("there is no such file", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    if len(raw) > max_bytes:
        raise too_large
    return raw


def _head(path: Path | str, size: int) -> bytes:
    with Path(path).open("rb") as file:
        return file.read(size)


def _head_in_time(path: Path | str, size: int) -> bytes:
    """Even opening a pipe can block for ever, so it is done in a thread that can be abandoned."""
    result = Future[bytes]()

    def read() -> None:
        try:
            result.set_result(_head(path, size))
        except OSError as error:
            result.set_exception(error)

    Thread(target=read, daemon=True).start()
    try:
        return result.result(MAX_WAIT_S)
    except TimeoutError:
        cause = f"is a pipe or a device that did not end in {MAX_WAIT_S:g} s; save it as a file"
        raise InputError(cause, path) from None


def decode(raw: bytes, path: Path | str, remedy: str, code_page: str | None = None) -> Text:
    """Unicode if it is that. Else in the code page that the user or the first line names.

    `remedy` tells the user how to name one for this kind of file.
    """
    declared = _DECLARED.match(raw)
    named = code_page or (declared[1].decode() if declared else "")
    try:
        text = _decoded(raw, _code_page(named, path) if named else "")
    except UnicodeDecodeError:
        text = None
    # Old Windows programs close a file with Ctrl-Z, or pad it with zeros.
    if text is None or "\x00" in (content := text.content.rstrip("\x00\x1a")):
        raise InputError(f"is not text in UTF-8, UTF-16 or {named or 'cp1252'}; {remedy}", path)
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # A byte-order mark may also stand where two files were joined.
    return text._replace(content=unicodedata.normalize("NFC", content.replace("\ufeff", "")))


def _code_page(name: str, path: Path | str) -> str:
    with suppress(LookupError, ValueError):
        if _CODE_PAGE.fullmatch(known := codecs.lookup(name).name):
            return known
    if name.lower().startswith("utf"):
        return ""
    raise InputError(f"{name!r} is not a code page, such as cp1250, cp1251 or gbk", path)


def _decoded(raw: bytes, code_page: str) -> Text:
    if wide := _wide_encoding(raw):
        return Text(raw.decode(wide))
    with suppress(UnicodeDecodeError):
        return Text(raw.decode())
    if code_page:
        return Text(raw.decode(code_page), code_page)
    # Byte by byte, since a file that was edited in two programs may hold both.
    held = raw.decode(errors="surrogateescape")
    content = held.translate(_AS_CP1252)
    if content.count("\x00") > held.count("\x00"):
        raise UnicodeDecodeError("cp1252", raw, 0, 0, "a byte that it does not define")
    garbled = next((run for run in _RUN.finditer(held) if _is_foreign(run[0])), None)
    shown = garbled or _STRAY.search(held)
    assert shown
    return Text(content, "cp1252", _word_at(content, shown.start()), bool(garbled))


def _is_foreign(run: str) -> bool:
    """No western word has four accents in a row, of three kinds. Cyrillic and Chinese ones do."""
    raw = run.encode(errors="surrogateescape")
    return len(raw) > 3 and len(set(raw)) > 2 and bool(_STRAY.search(run))


def _word_at(content: str, at: int) -> str:
    before = re.split(r'[\s,;:"]', content[max(at - 20, 0) : at])[-1]
    return before + content[at] + re.split(r'[\s,;:"]', content[at + 1 : at + 20])[0]


def _wide_encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside each digit and Latin letter.
    head = raw[:4096].rstrip(b"\x00")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return ""
