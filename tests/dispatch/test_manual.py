"""The manual's example of a new limit, applied to a copy of the code."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.dispatch.model.cases import link

ROOT = Path(__file__).parents[2]
PLAN_EACH = """
import json, sys
from services.explain.reasons.explanation import explain_plan
from tests.dispatch.model.cases import planned, posed
for site in json.load(sys.stdin):
    problem = posed(site)
    plan = planned(problem)
    reasons = [each.message for each in explain_plan(problem.site, plan).binding]
    print(json.dumps([plan.cost, plan.status, reasons]))
"""


def apply(patch, folder):
    """Each hunk names its file, and adds lines beside others that stand there only once."""
    for hunk in patch.strip().split("\n\n"):
        heading, *lines = hunk.splitlines()
        file = folder / heading.removeprefix("+++ ")
        old, new = ("".join(f"{x[1:]}\n" for x in lines if x[0] in kept) for kept in (" ", " +"))
        text = file.read_text("utf-8") if old else ""
        assert text.count(old) == 1, heading
        file.write_text(text.replace(old, new), "utf-8")


def test_the_example_of_a_new_limit_shows_in_the_model_the_verdict_and_the_reasons(tmp_path):
    for folder in ("dispatch", "telemetry", "services", "tests/dispatch/model"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    apply(re.search(r"## Adding a limit.*?```diff\n(.*?)```", page, re.DOTALL)[1], tmp_path)
    # The town draws 400 m³. The plant may treat 300 at 1 each, and bought water costs 2.
    alone = {
        "sources": {"river": {}, "bulk": {"fee": "2 /m3"}},
        "plants": {"works": {"cost": "1 /m3", "max_daily": "300 m3"}},
        "zones": {"town": {"demand": "100 m3/h"}},
        "pipes": {"raw": link("river", "works"), "treated": link("works", "town")},
    }
    helped = alone | {"pipes": alone["pipes"] | {"bought": link("bulk", "town")}}
    sites, command = json.dumps([helped, alone]), [sys.executable, "-c", PLAN_EACH]
    printed = subprocess.check_output(command, input=sites, cwd=tmp_path, text=True)
    binding = "Plant works treats the 300 m³ that its sludge allows."
    broken = "Plant works treats 100 m³ more in a day than its sludge allows (Mon 00:00)."
    assert [*map(json.loads, printed.splitlines())] == [
        [pytest.approx(300 + 2 * 100, abs=0.01), "verified", [binding]],
        [pytest.approx(400, abs=0.01), "relaxed", [broken]],
    ]
