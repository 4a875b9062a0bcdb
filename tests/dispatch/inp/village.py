"""A made-up village with one pump and one tower, edited for a test."""

from pathlib import Path

NETWORKS = Path(__file__).parents[1] / "networks"
TEXT = (NETWORKS / "empty-quotes.inp").read_text().replace('GLOBAL PATTERN ""\n', "")


def village(folder, old="[END]", new="[END]", extra=""):
    assert old in TEXT
    path = folder / "village.inp"
    path.write_text(TEXT.replace(old, new).replace("[END]", f"{extra}\n[END]"))
    return path
