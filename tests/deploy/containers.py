"""The Compose file without Docker: its names become ports on loopback, and its volumes folders."""

import re

from tests.deploy.files import COMPOSE, DEPLOY, command_of
from tests.services.kafka.broker import free_ports

SERVICES = COMPOSE["services"]


class Containers:
    def __init__(self, folder):
        self.folder = folder
        # What each listens on, by its own settings. Any other address is a mistake in the files.
        inside = [f"kafka:{port}" for port in re.findall(r":(\d+)", _kafka("LISTENERS"))]
        for name in SERVICES:
            line = SERVICES[name].get("command", "")
            inside += [f"{name}:{p}" for p in re.findall(r"0\.0\.0\.0(?::| --port )(\d+)", line)]
        ports = zip(inside, free_ports(len(inside)), strict=True)
        self.addresses = {name: f"127.0.0.1:{port}" for name, port in ports}
        for volume in COMPOSE["volumes"]:
            (folder / volume).mkdir()

    def command(self, service):
        line = "\0".join(command_of(service))
        line = re.sub(r"0\.0\.0\.0:(\d+)", rf"{service}:\1", line)
        line = re.sub(r"0\.0\.0\.0\0--port\0(\d+)", lambda m: self._listening(service, m[1]), line)
        return self.outside(service, line).split("\0")

    def outside(self, service, text):
        """A container's text, with the addresses and paths that stand for its own."""
        assert "0.0.0.0" not in text
        text = re.sub(r"\b[a-z][\w.-]*:\d{2,5}\b", lambda m: self.addresses[m[0]], text)
        return re.sub(r"(?<![\w/:])/[\w./*-]+", lambda m: self._path(service, m[0]), text)

    def _listening(self, service, port):
        return self.addresses[f"{service}:{port}"].replace(":", "\0--port\0")

    def _path(self, service, path):
        """Each container gets a tree of links to its mounts, and sees nothing else."""
        root = self.folder / "roots" / service
        if not root.exists():
            for mount in SERVICES[service]["volumes"]:
                source, target, *_ = mount.split(":")
                link = root / target[1:]
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(DEPLOY / source if source[0] == "." else self.folder / source)
        return f"{root}{path}"


def _kafka(setting):
    return SERVICES["kafka"]["environment"][f"KAFKA_{setting}"]
