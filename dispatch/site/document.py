"""A YAML file as plain text values, each with its line.

YAML's own typing would turn `NO` into false, `010` into 8 and `07:30` into 450. Here every
scalar stays the text that was written, and the schema says what it must be.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from dispatch.errors import InputError
from dispatch.site.mistakes import MAX_LISTED, KeyPath, Mistake, SiteError
from dispatch.text_files import decode, read_bytes

MAX_YAML_BYTES = 5_000_000
MAX_DEPTH = 20
MAX_YAML_VALUES = 500_000  # counting each alias as all that it stands for

_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"
_NAME_ENCODING = "save it as UTF-8, or begin it with a line such as `# encoding: cp1251`"
_NULLS = {"null", "Null", "NULL", "~"}
_DECIMAL_COMMA = re.compile(r"(?<![\w.])\d+,\d+(?![\d.])")


@dataclass
class Document:
    path: Path
    data: dict[str, Any] = field(default_factory=dict)
    lines: dict[KeyPath, int] = field(default_factory=dict)
    mistakes: list[Mistake] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def line(self, place: KeyPath) -> int | None:
        """The line of a value, or of the nearest thing around it that the file has."""
        around = (place[:depth] for depth in range(len(place), -1, -1))
        return next((self.lines[each] for each in around if each in self.lines), None)

    def refusal(self, mistakes: list[Mistake]) -> SiteError:
        placed = [(each.line or self.line(each.place), each) for each in mistakes]
        first = sorted(placed, key=lambda pair: pair[0] or 0)[:MAX_LISTED]
        return SiteError([InputError(str(m), self.path, line) for line, m in first], len(mistakes))


def read_document(path: Path) -> Document:
    decoded = decode(read_bytes(path, MAX_YAML_BYTES), path, _NAME_ENCODING)
    # Text pasted from a web page has no-break spaces, which YAML does not count as spaces.
    text = decoded.content.replace("\N{NO-BREAK SPACE}", " ")
    try:
        document = _YamlReader(path, text).read()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise InputError(_syntax_cause(error, text), path, line) from None
    except yaml.YAMLError:
        control = re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", text)
        line = text.count("\n", 0, control.start()) + 1 if control else None
        raise InputError("holds a character that YAML does not allow", path, line) from None
    if decoded.sample:
        document.notes.append(f"The site file {decoded.assumption(_NAME_ENCODING)}.")
    return document


def _syntax_cause(error: yaml.MarkedYAMLError, text: str) -> str:
    at = error.problem_mark.index if error.problem_mark else 0
    if "nesting depth" in str(error.problem):  # the scanner reads ahead, and has a limit too
        return _TOO_DEEP
    if "\t" in text[text.rfind("\n", 0, at) + 1 : at + 1]:
        return "is indented with a tab; YAML needs spaces"
    begun = error.context_mark and f" ({error.context} from line {error.context_mark.line + 1})"
    return f"is not valid YAML: {error.problem}{begun or ''}"


class _YamlReader:
    """Builds values from the parser's events, so that a limit stops it at once."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text
        loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
        self.events: Iterator[Any] = yaml.parse(text, loader)
        self.document = Document(path, lines={(): 1})
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.count = 0

    def read(self) -> Document:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, ())
                if found and value:
                    raise self._refusal("a second YAML document begins; a file is one site", event)
                found = found or value
        if not isinstance(found, dict):
            what = "is not a site, which is made of `key: value` lines" if found else "is empty"
            raise InputError(what, self.path)
        self.document.data = found
        return self.document

    def _value(self, event: Any, place: KeyPath) -> Any:
        before = self.count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._refusal(f"no anchor &{event.anchor} comes before this alias", event)
            value, size = self.anchors[event.anchor]
            self._count(size, place, event)
            return value
        self._count(1, place, event)
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(place)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(place)
        else:
            value = None if not event.style and event.value in _NULLS else event.value
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before
        return value

    def _mapping(self, place: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key in self._until(yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent):
                raise self._refusal("a key must be a plain name", key)
            here, line, event = (*place, key.value), self._line(key), next(self.events)
            first = self.document.lines.setdefault(here, line)
            value = self._value(event, here)
            if key.value == "<<" and not key.style:
                for name, item in self._merged(value, key).items():
                    merged.setdefault(name, item)
            elif key.value in own:
                cause = f"is given twice, here and on line {first}"
                self.document.mistakes.append(Mistake(here, cause, line=line))
            else:
                self._refuse_split_number(key, value == "")
                own[key.value] = value
        return merged | own

    def _list(self, place: KeyPath) -> list[Any]:
        items, events = list[Any](), []
        for event in self._until(yaml.SequenceEndEvent):
            self.document.lines[*place, len(items)] = self._line(event)
            items.append(self._value(event, (*place, len(items))))
            events.append(event)
        # A list with a decimal point in it shows that its commas only separate its values.
        has_point = any(isinstance(item, str) and re.fullmatch(r"\d*\.\d+", item) for item in items)
        tight = all(self.text[event.start_mark.index - 1] in ",[" for event in events[1:])
        for event in events[1:]:
            self._refuse_split_number(event, not (has_point and tight))
        return items

    def _refuse_split_number(self, event: Any, suspect: bool) -> None:
        """Between brackets, YAML takes `2,5` for two values."""
        at = event.start_mark.index
        if suspect and self.text[at - 1 : at] == ",":
            for number in _DECIMAL_COMMA.finditer(self.text, max(at - 30, 0), at + 30):
                if number.start() < at < number.end():
                    raise self._refusal(
                        f"{number[0]} reads as two values; write decimals with a point, "
                        "no thousands marks, and a space after each comma between values",
                        event,
                    )

    def _merged(self, value: Any, event: Any) -> dict[str, Any]:
        mappings = value if isinstance(value, list) else [value]
        if not all(isinstance(each, dict) for each in mappings):
            raise self._refusal("<< must be followed by an alias of a mapping", event)
        return {key: item for each in reversed(mappings) for key, item in each.items()}

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def _count(self, size: int, place: KeyPath, event: Any) -> None:
        self.count += size
        if self.count > MAX_YAML_VALUES:
            cause = f"holds more than {MAX_YAML_VALUES:,} values, aliases included"
            raise self._refusal(cause, event)
        if len(place) > MAX_DEPTH:
            raise self._refusal(_TOO_DEEP, event)

    def _refusal(self, cause: str, event: Any) -> InputError:
        return InputError(cause, self.path, self._line(event))

    @staticmethod
    def _line(event: Any) -> int:
        return int(event.start_mark.line) + 1
