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


def report(words: str, runs: int) -> float:
    command = [*CLEARWELL, *words.split()]
    timed(command)  # the first run may have to compile
    seconds, cpu = zip(*(timed(command) for _ in range(runs)), strict=True)
    figures = f"median {median(seconds):.3f} s, worst {max(seconds):.3f} s"
    print(f"{words:12} {figures}, CPU {median(cpu):.3f} s")
    return median(seconds)


def main(runs: int) -> int:
    seconds = report("--help", runs)
    report("plan --help", runs)  # Typer loads pydantic as soon as it reads a command's options
    print(f"The target for the first is {MOST_SECONDS:g} s.")
    return 0 if seconds <= MOST_SECONDS else 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 10))
