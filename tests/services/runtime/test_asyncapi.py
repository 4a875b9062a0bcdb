import json
from pathlib import Path

from services.runtime.asyncapi import asyncapi


def test_the_published_schemas_are_those_of_the_code():
    published = Path(__file__).parents[3] / "docs" / "asyncapi.json"
    current = json.loads(json.dumps(asyncapi()))  # a tuple is published as a list
    assert json.loads(published.read_text()) == current, "run `make schema`"
