import json
from pathlib import Path

from services.schemas import asyncapi


def test_the_published_schemas_are_those_of_the_code():
    published = Path(__file__).parents[2] / "docs" / "asyncapi.json"
    assert json.loads(published.read_text()) == asyncapi(), "run `make schema`"
