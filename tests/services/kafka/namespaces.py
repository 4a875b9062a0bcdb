"""Two hosts joined by a cable, as network namespaces. Neither has any other link."""

import ctypes
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

NEAR, FAR = "192.0.2.1", "192.0.2.2"
_CLONE_NEWNET = 0x40000000
_DROP = """table inet cut {
    chain arriving { type filter hook input priority 0; iifname "cable" drop; }
    chain leaving { type filter hook postrouting priority 0; oifname "cable" drop; }
}"""


def _find(program):
    return shutil.which(program) or shutil.which(program, path="/usr/sbin")


def can_make_namespaces():
    if not all(map(_find, ("unshare", "nsenter", "ip", "nft"))):
        return False
    trial = ["unshare", "--net", _find("nft"), "list", "ruleset"]
    return subprocess.run(trial, capture_output=True, check=False).returncode == 0


class Host:
    """Its namespace lasts as long as a process that holds it, so nothing is left behind."""

    def __init__(self, stack):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = subprocess.Popen(["unshare", "--net", "sh", "-c", "echo; exec cat"], **pipes)
        stack.enter_context(holder)
        stack.callback(holder.kill)
        assert holder.stdout.readline(), "no namespace was made"
        self.pid, self.namespace = holder.pid, f"/proc/{holder.pid}/ns/net"
        self.launcher = ["nsenter", f"--net={self.namespace}"]

    def run(self, program, words, text=""):
        command = [*self.launcher, _find(program), *words.split()]
        subprocess.run(command, input=text, text=True, check=True)

    @contextmanager
    def cut_off(self):
        """Its packets are lost in silence, in both directions."""
        self.run("nft", "--file -", _DROP)
        try:
            yield
        finally:
            self.run("nft", "delete table inet cut")


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter the namespace")


@contextmanager
def two_hosts():
    """Move this thread, and all that it then starts, to the near host. Yield the far one."""
    with ExitStack() as stack:
        near, far = Host(stack), Host(stack)
        near.run("ip", f"link add cable type veth peer name cable netns {far.pid}")
        for host, address in ((near, NEAR), (far, FAR)):
            steps = [f"address add {address}/30 dev cable", "link set cable up", "link set lo up"]
            host.run("ip", "-batch -", "\n".join(steps) + "\n")
        with Path("/proc/thread-self/ns/net").open() as home, Path(near.namespace).open() as away:
            _enter(away)
            try:
                yield far
            finally:
                _enter(home)
