"""A real Prometheus scrapes the real demo."""

import re
import subprocess
from contextlib import closing

import pytest
import yaml

from tests.deploy.files import DASHBOARDS, DEPLOY, RULES, queries
from tests.deploy.running import Prometheus, ask
from tests.services.kafka.broker import free_ports

pytestmark = pytest.mark.system


def test_every_query_has_data_and_every_rule_evaluates(program, programs, tmp_path):
    demo, own = (f"127.0.0.1:{port}" for port in free_ports(2))
    configuration = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [f"{DEPLOY}/prometheus/rules/*.yaml"],
        "scrape_configs": [{"job_name": "clearwell", "static_configs": [{"targets": [demo]}]}],
    }
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(configuration))
    flags = [f"--config.file={tmp_path}/prometheus.yaml", f"--web.listen-address={own}"]
    programs.start("prometheus", [program("prometheus"), *flags, "--storage.tsdb.path=data"])
    programs.start("demo", ["clearwell", "demo", "--keep-running", "--port", demo.split(":")[1]])

    with closing(Prometheus(own)) as prometheus:
        # A rate needs a rise after the first scrape, and the first plan may come before that.
        programs.until(lambda: prometheus.values("clearwell_plan_age_seconds"))
        assert ask(demo, "/api/v1/sites/hillside/commands", json={"action": "replan"}).is_success
        programs.until(lambda: prometheus.answers_all(queries("hillside")))

        for dashboard in DASHBOARDS.values():
            (variable,) = dashboard["templating"]["list"]
            series, label = re.fullmatch(r"label_values\((.+), (.+)\)", variable["query"]).groups()
            assert prometheus.get(f"/label/{label}/values", **{"match[]": series}) == ["hillside"]
        assert prometheus.healthy_rules() == {rule["alert"] for rule in RULES}
        assert len(prometheus.values(queries("hillside")["operations: Levels: A"])) == 14

    lint = [program("promtool"), "check", "metrics"]
    said = subprocess.run(lint, input=ask(demo, "/metrics").text, capture_output=True, text=True)
    assert (said.returncode, said.stderr) == (0, "")
