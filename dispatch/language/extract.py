"""Brings the catalogues up to date with the code. `make translations` runs it.

Each marked message goes to one domain, by the file that it stands in. A new one is left empty for a
translator, and one that the code no longer has is dropped.
"""

import ast
import sys
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

from babel.messages.catalog import Catalog
from babel.messages.extract import extract
from babel.messages.pofile import read_po, write_po

from dispatch.language.messages import catalogue_path
from dispatch.language.readers import LOCALES

ROOT = Path(__file__).parents[2]
# The first path that holds a file gives its domain.
_SOURCES = {
    "dispatch/language/messages.py": "reports",
    "services/reports": "reports",
    "services/api/savings_report.py": "reports",
    # What these say is stored in English, and translated when it is read.
    "services/explain/alarms.py": "events",
    "services/explain/annunciator.py": "events",
    "services/explain/baseline.py": "events",
    "services/explain/gateways.py": "events",
    "services/explain/maintenance.py": "events",
    "services/explain/model_health.py": "events",
    "services/explain/reasons/changes.py": "events",
    "services/explain": "explain",
    "services/api": "explain",
    "services/console": "console",
    "services": "stored",
    "telemetry": "stored",
    "dispatch": "stored",
}
DOMAINS = sorted(set(_SOURCES.values()))
TRANSLATED = [locale for locale in LOCALES.values() if locale != "en"]

_METHODS = {".js": "javascript", ".html": "jinja2.ext:babel_extract"}
_KEYWORDS = {"_": None, "N_": None, "english": None, "ngettext": (1, 2)}
_HEADER = """\
# Clearwell's messages. These translations are machine-made and have not been reviewed.
msgid ""
msgstr ""
"Language: {locale}\\n"
"MIME-Version: 1.0\\n"
"Content-Type: text/plain; charset=utf-8\\n"
"Content-Transfer-Encoding: 8bit\\n"
"Plural-Forms: nplurals=2; plural=(n != 1);\\n"

"""


def messages(domain: str) -> Iterator[str | tuple[str, ...]]:
    """The messages that the code marks. One with a plural is a pair."""
    for file in _files(domain):
        source = file.read_bytes()
        if file.suffix != ".py":
            options = {"silent": "false", "template_string": True, "parse_template_string": True}
            method = _METHODS[file.suffix]
            yield from (m[1] for m in extract(method, BytesIO(source), _KEYWORDS, options=options))
        elif b"dispatch.language" in source:
            yield from _in_python(source)


def _in_python(source: bytes) -> Iterator[str | tuple[str, ...]]:
    """Babel's own extractor takes a string among a message's values for a part of the message."""
    calls = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call))
    for call in sorted(calls, key=lambda each: each.lineno):
        if isinstance(call.func, ast.Name) and call.func.id in _KEYWORDS:
            texts = tuple(str(a.value) for a in call.args[:2] if isinstance(a, ast.Constant))
            if texts:
                yield texts if call.func.id == "ngettext" else texts[0]


def _files(domain: str) -> Iterator[Path]:
    for package in ("dispatch", "telemetry", "services"):
        for file in sorted(
            f for f in (ROOT / package).rglob("*.*") if f.suffix in (".py", *_METHODS)
        ):
            path = file.relative_to(ROOT).as_posix()
            if next(own for source, own in _SOURCES.items() if path.startswith(source)) == domain:
                yield file


def read(domain: str, locale: str) -> Catalog:
    with catalogue_path(domain, locale).open("rb") as file:
        return read_po(file)


def write(domain: str, locale: str, catalog: Catalog) -> None:
    """Sorted, and with no dates or line numbers, so that the file changes only with its words."""
    for message in catalog:
        message.flags &= {"fuzzy"}  # Babel takes a per cent sign for a format
    body = BytesIO()
    write_po(body, catalog, width=100, omit_header=True, sort_output=True)
    text = _HEADER.format(locale=locale) + body.getvalue().decode()
    catalogue_path(domain, locale).write_text(text.rstrip() + "\n", encoding="utf-8")


def update(domain: str) -> None:
    marked = list(messages(domain))
    for locale in TRANSLATED:
        old, new = read(domain, locale), Catalog()
        for message in marked:
            known = old.get(message)
            if known and known.id == message:
                new[message] = known
            else:
                new.add(message, "" if isinstance(message, str) else ("", ""))
        write(domain, locale, new)
        if empty := sum(not any(message.string or "") for message in new if message.id):
            print(f"{catalogue_path(domain, locale)}: {empty} to translate")


if __name__ == "__main__":
    for each in sys.argv[1:] or DOMAINS:
        update(each)
