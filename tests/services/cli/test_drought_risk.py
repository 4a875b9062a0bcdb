import json
from pathlib import Path

import pytest

from services.cli.app import run

SITE = Path(__file__).parents[3] / "examples/cantareira/operation.yaml"


@pytest.fixture
def ask(capfd):
    def ask(*arguments):
        code = run(["drought", str(SITE), *map(str, arguments), "--json"])
        return code, json.loads(capfd.readouterr().out)

    return ask


@pytest.mark.system
def test_the_policies_stand_side_by_side_from_the_given_storage(ask, tmp_path):
    flags = "--risk --months 2 --synthetic 4 --workers 1 --storage cantareira=20%"
    code, answer = ask(*flags.split(), "--out", tmp_path)
    assert (code, answer["records"]) == (0, {"historical": 10, "synthetic": 4})
    policies = answer["policies"]
    assert [name for name in policies if not policies[name]["operable"]] == ["foresight"]
    assert policies["foresight"]["mean_deficit"] <= policies["rolling"]["mean_deficit"]
    # Below 26 % the rule allows three quarters of the demand.
    assert (policies["rule"]["rationed_by_month"][0], policies["rule"]["chance_of_rationing"]) == (
        1,
        1,
    )
    fan = policies["rule"]["storage_share"]["cantareira"]
    assert (fan["p5"][0], fan["p95"][0], len(fan["p50"])) == (0.2, 0.2, 3)
    assert fan["p5"][-1] < fan["p50"][-1] < fan["p95"][-1]
    assert "no one can operate it" in (tmp_path / "report.html").read_text("utf-8")
    assert len((tmp_path / "records.csv").read_text("utf-8").splitlines()) == 1 + 3 * 14


def test_all_policies_on_one_record_are_those_of_each_alone(ask):
    flags = "--months", 2, "--storage", "cantareira=0.2"
    _, together = ask(*flags, "--policy", "all")
    _, rule = ask(*flags, "--policy", "rule")
    assert together["policies"]["rule"]["deficit"] == rule["deficit"] > 0
    assert (bool(together["warning"]), rule["warning"]) == (True, "")


@pytest.mark.parametrize(
    "flags", ["--storage=cantareira=45", "--storage=lake=5%", "--seed=1", "--sweep=30:40:2 --risk"]
)
def test_a_bad_option_is_named(ask, flags):
    code, answer = ask(*flags.split())
    assert (code, flags.partition("=")[0] in answer["error"]) == (2, True)
