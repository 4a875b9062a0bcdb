"""The service behind nginx, with its default buffering."""

import socket
import subprocess

import httpx
import pytest

from services.api.server import listen, url_of
from services.embedded.host import running
from tests.services.gateways.rig import free_port
from tests.services.kafka.rig import until
from tests.services.village import village

pytestmark = pytest.mark.system

SETTINGS = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    server {
        listen 127.0.0.1:PORT;
        # So that no test is long enough to fill a buffer.
        location / { proxy_pass SERVICE; proxy_buffer_size 1m; proxy_buffers 4 1m; }
    }
}
"""


def test_events_come_through_at_once(program, tmp_path):
    def is_listening():
        assert nginx.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    command = [program("nginx"), "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"]
    listener, port = listen(0), free_port()
    settings = SETTINGS.replace("PORT", str(port)).replace("SERVICE", url_of(listener))
    (tmp_path / "nginx.conf").write_text(settings)
    with running([village()], {}, tmp_path / "state", listener), subprocess.Popen(command) as nginx:
        try:
            until(is_listening)
            url = f"http://127.0.0.1:{port}/api/v1/sites/village/events"
            with httpx.stream("GET", url, trust_env=False, timeout=60) as events:
                assert events.headers["server"].startswith("nginx")
                assert "event: heartbeat" in events.iter_lines()
        finally:
            nginx.kill()
