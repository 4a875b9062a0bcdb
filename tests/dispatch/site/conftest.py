import shutil
from pathlib import Path

import pytest

from dispatch.errors import InputError
from dispatch.site.load import load_site

ROOT = Path(__file__).parents[3]

VILLAGE = """\
sources:
  well: {max_flow: 30 L/s}
tanks:
  tower: {volume: 900 m3, max_level: 6 m, level: 3 m}
zones:
  village: {demand: 12 L/s, pattern: homes}
pumps:
  lift: {from: well, to: tower, flow: 25 L/s, head: 70 m}
pipes:
  main: {from: tower, to: village}
patterns:
  homes: [0.5, 1.5]
tariffs:
  grid: {price: 0.1 /kWh}
"""


@pytest.fixture
def village():
    return VILLAGE


@pytest.fixture
def load(tmp_path):
    """Loads text as a site file that has riverside.inp beside it."""
    shutil.copy(ROOT / "services/examples/riverside.inp", tmp_path)

    def load(text):
        file = tmp_path / "site.yaml"
        file.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_site(file)

    return load


@pytest.fixture
def mistakes(load):
    """The line and cause of each mistake in a text."""

    def mistakes(text):
        with pytest.raises(InputError) as caught:
            load(text)
        errors = getattr(caught.value, "errors", [caught.value])
        assert all(error.file.name == "site.yaml" for error in errors)
        return [(error.line, error.cause) for error in errors]

    return mistakes
