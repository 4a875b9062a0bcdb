"""Programs that a test starts, and questions to a Prometheus."""

import math
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import httpx

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

LEARNT = re.compile(r"clearwell_(pump_wear|prediction_error)")


class Programs:
    """Each has a log and an empty working folder. All are ended with the block."""

    def __init__(self, folder):
        self._folder, self.running = folder, {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name, process in self.running.items():
            process.kill()
            process.wait()
            print(f"--- {name}\n{self.log(name)[-3000:]}")

    def start(self, name, command, environment=os.environ):
        self.home(name).mkdir(parents=True, exist_ok=True)
        own = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
        own |= {"PATH": PATH, "HOME": str(self.home(name))}
        with (self._folder / f"{name}.log").open("w") as log:
            self.running[name] = subprocess.Popen(
                command, cwd=self.home(name), env=own, stdout=log, stderr=log
            )

    def run(self, name, command, environment=os.environ):
        self.start(name, command, environment)
        assert self.running.pop(name).wait(120) == 0, self.log(name)
        return self.log(name)

    def stop(self, *names, seconds=30):
        """Their exit codes after a SIGTERM."""
        for name in names:
            self.running[name].terminate()
        return {name: self.running[name].wait(seconds) for name in names}

    def home(self, name):
        return self._folder / "homes" / name

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def until(self, condition, seconds=180):
        """Wait for a condition to hold, or for its assertions to, while every program lives."""
        give_up, last = time.monotonic() + seconds, "it is still false"
        while time.monotonic() < give_up:
            for name, process in self.running.items():
                assert process.poll() is None, f"{name} has ended:\n{self.log(name)}"
            try:
                if found := condition():
                    return found
            except (AssertionError, httpx.TransportError) as error:
                last = error
            time.sleep(0.3)
        raise AssertionError(f"after {seconds} s: {last}")


def ask(address, path, token=None, json=None, **headers):
    assert address.startswith("127.0.0.1:")
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    with httpx.Client(trust_env=False, timeout=60, headers=headers) as client:
        return client.request("POST" if json else "GET", f"http://{address}{path}", json=json)


class Prometheus:
    def __init__(self, address):
        self._client = httpx.Client(base_url=f"http://{address}/api/v1", trust_env=False)

    def get(self, path, **parameters):
        reply = self._client.get(path, params=parameters, timeout=60)
        assert reply.is_success, reply.text
        return reply.json()["data"]

    def values(self, query):
        """NaN is no data: Grafana draws nothing for it."""
        values = [float(each["value"][1]) for each in self.get("/query", query=query)["result"]]
        return [value for value in values if math.isfinite(value)]

    def answers_all(self, queries):
        """What is learnt takes hours to appear, so its queries only have to be valid."""
        empty = [
            n for n, query in queries.items() if not (self.values(query) or LEARNT.search(query))
        ]
        assert not empty, f"no data for {empty}"
        return True

    def healthy_rules(self):
        rules = [rule for group in self.get("/rules")["groups"] for rule in group["rules"]]
        return {rule["name"] for rule in rules if rule["health"] == "ok"}

    def close(self):
        self._client.close()
