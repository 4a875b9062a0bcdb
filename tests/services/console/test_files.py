"""The console's files as they are served. These need no browser."""

import re
from contextlib import closing

import httpx
import pytest

from services.api.app import create_app
from services.api.server import listen, serving, url_of
from services.embedded.host import EmbeddedBackend
from services.embedded.state_folder import SqliteBus
from services.runtime.metrics import Metrics
from tests.services.village import village


@pytest.fixture
def api(tmp_path):
    with closing(SqliteBus(tmp_path)) as bus, listen(0) as listener:
        journal = EmbeddedBackend([village()], bus)
        with (
            serving(lambda stopping: create_app(journal, Metrics(journal), stopping), listener),
            httpx.Client(base_url=url_of(listener), trust_env=False, timeout=60) as client,
        ):
            yield client


def test_every_file_that_the_page_needs_is_served_under_the_policy(api):
    page = api.get("/")
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    wanted, texts = set(re.findall(r'"console/([^"]+)"', page.text)), {}
    while wanted:
        reply = api.get(f"/console/{(name := wanted.pop())}").raise_for_status()
        texts[name] = reply.text
        wanted |= set(re.findall(r'from "\./([^"]+)"', reply.text)) - texts.keys()
    assert "feed.js" in texts
    addresses = {url for text in texts.values() for url in re.findall(r"https?://[^\"]+", text)}
    assert addresses == {"http://www.w3.org/2000/svg"}
    assert api.get("/", headers={"If-None-Match": page.headers["ETag"]}).status_code == 304
    assert api.get("/console/outline.py").status_code == 404


def test_the_outline_is_the_sites_file_in_brief(api):
    assert api.get("/api/v1/sites/village/outline").json() == {
        "pumps": {"lift": {"count": 1, "tariff": "grid"}},
        "valves": [],
        "plants": {},
        "rations": False,
        "horizon_s": 86400,
        "replan_every_s": 3600,
        "stale_after_s": 1800,
        "example": {"tower.level": 4},
        "units": "si",
        "names": {},
        "tags": {},
    }
