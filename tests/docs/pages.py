"""The manual's pages, and the fenced blocks on them."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_FENCED = re.compile(r"^ *(```|~~~)(.*?)\n(.*?)^ *\1$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    page: Path
    line: int
    language: str
    text: str

    def __str__(self):
        return f"{self.page.name}:{self.line}"

    @property
    def saved_as(self):
        """A block that begins with `# town.yaml` is that whole file."""
        named = re.match(r"# ([\w-]+\.yaml)\n", self.text)
        return named and named[1]


def blocks(*languages, pages=PAGES):
    found = []
    for page in pages:
        text = page.read_text("utf-8")
        for each in _FENCED.finditer(text):
            found.append(Block(page, text.count("\n", 0, each.start()) + 1, each[2], each[3]))
    return [block for block in found if not languages or block.language in languages]


def prose(page):
    return _FENCED.sub("", page.read_text("utf-8"))


def spans(page):
    """What stands between backticks in the prose."""
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(page))]


def links(text):
    return re.findall(r"\]\(([^)]+)\)", text)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings]
