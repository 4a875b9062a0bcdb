import re
import subprocess

import pytest
import yaml

from tests.deploy.files import DEPLOY, ROOT, RULES

ALERTS = [rule["alert"] for rule in RULES]
TESTS = sorted((DEPLOY / "prometheus/tests").iterdir())


def test_the_runbook_has_an_entry_for_each_alert_and_no_other():
    runbook = (ROOT / "docs/monitoring.md").read_text()
    entries = dict(re.findall(r"^### (\w+)\n(.*?)(?=^#|\Z)", runbook, re.MULTILINE | re.DOTALL))
    assert sorted(entries) == sorted(ALERTS)
    for rule in RULES:
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{rule['alert'].lower()}"
        entry = entries[rule["alert"]]
        assert entry.strip().startswith(rule["labels"]["severity"].title())
        assert "**Check**" in entry and "**Do**" in entry


def test_each_alert_is_tested_firing_and_quiet():
    tested = {
        (check["alertname"], bool(check["exp_alerts"]))
        for file in TESTS
        for case in yaml.safe_load(file.read_text())["tests"]
        for check in case["alert_rule_test"]
    }
    assert tested == {(alert, fires) for alert in ALERTS for fires in (True, False)}


@pytest.mark.system
def test_promtool_passes_the_rules_and_their_tests(program):
    rules = (DEPLOY / "prometheus/rules").iterdir()
    subprocess.run([program("promtool"), "check", "rules", "--lint-fatal", *rules], check=True)
    subprocess.run([program("promtool"), "test", "rules", *TESTS], check=True)
