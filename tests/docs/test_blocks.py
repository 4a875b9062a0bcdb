"""The files and messages that the manual shows are ones that Clearwell reads or writes."""

import json
from contextlib import suppress
from datetime import UTC

import msgspec
import pytest
import yaml

from dispatch.errors import InputError
from dispatch.site.document import read_document
from dispatch.site.load import load_site
from dispatch.studies.pressures.load import load_village
from dispatch.tables.prices import read_prices
from services.api.views import Heartbeat
from services.cli.app import run
from services.gateways.mqtt import read_payload
from services.runtime.asyncapi import TOPICS
from services.runtime.messages import Receipt
from tests.docs.pages import PAGES, ROOT, blocks, prose
from tests.docs.standins import LAKE, STANDINS, TOWN, VILLAGE

TREATED = {
    "sh": "run, in test_commands.py",
    "python": "the same",
    "yaml": "loaded as a site, or by promtool",
    "csv": "read as prices or houses",
    "json": "decoded as a message",
    "diff": "applied and planned with, in tests/dispatch/test_manual.py",
    "text": "not input: a diagram, an equation, or what Clearwell writes",
    "iecst": "not run, since there is no PLC; its page says so",
}
SITES = [block for block in blocks("yaml") if "scrape_configs:" not in block.text]
MESSAGES = [Receipt, Heartbeat, *(kind for kind, _ in TOPICS.values())]


def test_every_block_is_of_a_kind_that_is_treated():
    assert [str(block) for block in blocks() if block.language not in TREATED] == []
    assert [page.name for page in PAGES if "```" in prose(page)] == []


def laid_over(base, part):
    whole = yaml.load(base, yaml.BaseLoader) or {}
    for key, value in part.items():
        whole[key] = whole.get(key, {}) | value if isinstance(value, dict) else value
    return yaml.dump(whole)


@pytest.mark.parametrize("block", SITES, ids=str)
def test_yaml_is_a_site_or_a_part_of_one(block, tmp_path):
    (file := tmp_path / "site.yaml").write_text(block.text, "utf-8")
    document, refusals = read_document(file), []
    assert not document.mistakes
    if houses := document.data.get("houses"):
        (table,) = blocks("csv", pages=[block.page])
        (tmp_path / houses).write_text(table.text, "utf-8")
        assert len(load_village(file).houses) == len(table.text.splitlines()) - 1
        return
    if network := document.data.get("network"):
        STANDINS[network](tmp_path / network)
    for base in [""] if network else ["", TOWN, VILLAGE, LAKE]:
        file.write_text(laid_over(base, document.data), "utf-8")
        try:
            load_site(file)
            return
        except InputError as error:
            refusals.append(str(error))
    pytest.fail("it fits none of the stand-in sites:\n" + "\n\n".join(refusals))


@pytest.mark.parametrize(
    "block", [each for each in blocks("csv") if not each.text.startswith("house,")], ids=str
)
def test_a_table_is_read_as_prices(block, tmp_path):
    (file := tmp_path / "prices.csv").write_text(block.text, "utf-8")
    assert not read_prices(file, timezone=UTC).warnings


def shape(value):
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items()}
    return [shape(value[0])] if isinstance(value, list) else type(value)


@pytest.mark.parametrize("block", blocks("json"), ids=str)
def test_json_is_a_message(block, tmp_path, capsys):
    shown, again = json.loads(block.text), []
    if block.page.name == "telemetry.md":
        STANDINS["inflows.xlsx"](file := tmp_path / "inflows.xlsx")
        run(["forecast", str(file), "--at", shown["at"], "--timezone", shown["timezone"], "--json"])
        printed = json.loads(capsys.readouterr().out)
        assert shape(shown) == shape({key: printed[key] for key in shown})
    elif block.page.name == "gateways.md":
        told = read_payload(block.text.encode(), "level")
        assert (told.value, told.quality) == (shown["level"], shown["quality"]) and told.time
    else:
        for kind in MESSAGES:
            with suppress(msgspec.ValidationError):
                again.append(json.loads(msgspec.json.encode(msgspec.convert(shown, kind))))
        assert shown in again


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("town.yaml", "network: town.inp\npumps:\n  Boster: {}\n"),
        ("town.inp", (ROOT / "services/examples/riverside.inp").read_text().replace("3.2", "3,2")),
    ],
    ids=["site", "network"],
)
def test_the_mistakes_that_are_quoted_are_told_in_those_words(name, text, tmp_path):
    STANDINS["town.inp"](tmp_path / "town.inp")
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError) as refusal:
        load_site(tmp_path / name)
    (quoted,) = (block.text for block in blocks("text") if block.text.startswith(f"{name}:"))
    assert quoted.partition(": ")[2].strip() in str(refusal.value)
