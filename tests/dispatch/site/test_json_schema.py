import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from dispatch.site.json_schema import json_schema
from dispatch.site.load import load_site

ROOT = Path(__file__).parents[3]
EXAMPLES = [*ROOT.glob("examples/*.yaml"), *ROOT.glob("services/examples/*.yaml")]
EXAMPLES += [
    f for n in ("cantareira", "catende", "sao-paulo") for f in ROOT.glob(f"examples/{n}/*.yaml")
]


def as_an_editor_reads(text):
    """Editors follow YAML 1.2, in which 07:30 and dates are text."""
    text = re.sub(r"(from|until|start_clock): (\d[\d :-]+\d)", r"\1: '\2'", text)
    return yaml.safe_load(text)


def test_the_published_schema_is_current():
    published = json.loads((ROOT / "docs/site.schema.json").read_text("utf-8"))
    assert published == json_schema(), "run `make schema`"


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.name)
def test_examples_load_and_fit_the_schema(file):
    assert load_site(file).tanks
    jsonschema.validate(as_an_editor_reads(file.read_text("utf-8")), json_schema())


@pytest.mark.parametrize(("old", "new"), [("head", "haed"), ("70 m", "70"), ("from: well, ", "")])
def test_the_schema_refuses_mistakes(village, old, new):
    jsonschema.validate(yaml.safe_load(village), json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(village.replace(old, new)), json_schema())


def test_the_manual_names_every_key():
    names = "sites", "telemetry", "console", "gateways", "scarcity"  # sites.md links to the others
    page = "".join((ROOT / f"docs/{name}.md").read_text("utf-8") for name in names)
    schema = json_schema()
    sections = [schema, *schema["$defs"].values(), schema["$defs"]["Pattern"]["anyOf"][1]]
    keys = {key for section in sections for key in section.get("properties", ())}
    assert {key for key in keys if not re.search(rf"`{key}`|\b{key}:", page)} == set()


def test_the_manuals_examples_load(load, village):
    blocks = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/sites.md").read_text("utf-8"), re.S)
    written, *additions = (block for block in blocks if "network:" not in block)
    [over] = (block for block in blocks if "network:" in block)
    assert load(over).plants
    for addition in additions:
        merged = yaml.load(written, yaml.BaseLoader) | yaml.load(addition, yaml.BaseLoader)
        assert load(yaml.dump(merged)) != load(written)
