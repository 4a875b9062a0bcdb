"""How soon `clearwell --help` answers, as a fresh process.

python -m benchmarks.startup [RUNS]
"""

import resource
import subprocess
import sys
import time
from statistics import median

from benchmarks.common import CLEARWELL

MOST_SECONDS = 0.3


def timed(command: list[str]) -> tuple[float, float]:
    """Seconds on the clock, and of CPU."""
    began, used = time.monotonic(), _cpu_of_children()
    subprocess.run(command, check=True, capture_output=True)
    return time.monotonic() - began, _cpu_of_children() - used


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main(runs: int) -> int:
    slowest = 0.0
    for words in ("--help", "plan --help", "gateway mqtt --help"):
        command = [*CLEARWELL, *words.split()]
        timed(command)  # the first run may have to compile
        seconds, cpu = zip(*(timed(command) for _ in range(runs)), strict=True)
        figures = f"median {median(seconds):.3f} s, worst {max(seconds):.3f} s"
        print(f"{words:20} {figures}, CPU {median(cpu):.3f} s, target {MOST_SECONDS:g} s")
        slowest = max(slowest, median(seconds))
    return 0 if slowest <= MOST_SECONDS else 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 10))
