"""Metrics as a scrape gives them, and as the manual does."""

import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

MANUAL = Path(__file__).parents[3] / "docs/monitoring.md"


def samples(text):
    """Values by short name and then labels' values, in the order of the labels' names."""
    return {
        (each.name.removeprefix("clearwell_"), *dict(sorted(each.labels.items())).values()): (
            each.value
        )
        for family in text_string_to_metric_families(text)
        for each in family.samples
    }


def documented():
    """The labels of each metric in the manual's tables."""
    section = MANUAL.read_text().partition("\n## Metrics\n")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.+?`) \|(.*?)\|", section, re.MULTILINE)
    return {
        name: set(re.findall(r"`(\w+)`", labels))
        for names, labels in rows
        for name in re.findall(r"`(\w+)`", names)
    }
