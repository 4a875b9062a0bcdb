"""Mistakes in the manual's sections for Modbus, SQL and a folder name their line and a remedy."""

import pytest

from dispatch.errors import InputError
from dispatch.site.load import load_site
from tests.docs.pages import ROOT, blocks
from tests.services.village import TEXT

SECTIONS = [block.text for block in blocks("yaml", pages=[ROOT / "docs/gateways.md"])][1:]
URL, USER = "url: postgresql://historian.example/scada", "    user: clearwell"


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("{holding: 0,", "{holding: 400001,", "write 400001 as `holding: 0`"),
        ("{holding: 0,", "{", "needs one of `coil`, `discrete`, `input` or `holding`"),
        ("float32", "float", "should be 'uint16', 'int16'"),
        ("{discrete: 0}", "{discrete: 0, type: int16}", "is one bit; remove `type`"),
        ("tcp://plc.example:502", "plc.example", "such as tcp://plc.example:502"),
        ("    heartbeat:", "    baud: 9600\n    heartbeat:", "only for a `serial` port; remove it"),
        ("{holding: 80}", "{holding: 1}", "holding 1 is already read as the tag 'LT-101'"),
        ("value: {coil: 0}", "value: {input: 0}", "use a `coil` or a whole `holding`"),
        ("remote: {coil: 1}", "remote: {coil: 0}", "already written as writes.lift.value"),
        ("      lift:", "      lfit:", "did you mean 'lift'?"),
        ("//historian", "//me:s3cret@historian", "should hold no user or password"),
        (URL, f"{URL}?password=s3cret", "should hold no user or password"),
        ("  sql:\n", "  sql:\n    password: s3cret\n", "use --password-file"),
        (
            "table: history",
            "query: SELECT * FROM history",
            "WHERE time >= :since AND time < :until",
        ),
        ("quality}\n    good: [192]", "quality}", "add `good: [192]`"),
        (f"    {URL}\n{USER}", f"{USER}\n    url: sqlite:///a.db", "SQLite has no users"),
        ("tag: tag_name, ", "", "add `tag` beside it"),
        (USER, f"    timezone: Lisbon\n{USER}", "did you mean 'Europe/Lisbon'?"),
        (USER, f"    tags: [LT101]\n{USER}", "did you mean 'LT-101'?"),
        ('"scada-*.csv"', '"in/*.csv"', "put their folder in `path`"),
        ("unit: EUR/MWh", "units: EUR/MWh", "did you mean 'unit'?"),
    ],
)
def test_a_mistake_is_told_with_its_line(tmp_path, old, new, said):
    [section] = [each for each in SECTIONS if old in each]
    (file := tmp_path / "site.yaml").write_text(TEXT + section.replace(old, new))
    with pytest.raises(InputError) as refusal:
        load_site(file)
    assert said in str(refusal.value) and "s3cret" not in str(refusal.value)
    assert refusal.value.line == (TEXT + section.partition(old)[0]).count("\n") + 1
