"""CPU time and peak memory of each kind of input, at a usual size and at ten times that.

    python -m benchmarks.limits [CASE ...]

The inputs are made up. Each is measured in a fresh process, after a small one has loaded the
libraries. Memory is the growth of the process's peak, so this needs Linux.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

START = datetime(2026, 1, 5, tzinfo=UTC)


def stamp(minutes: int) -> str:
    return f"{START + timedelta(minutes=minutes):%Y-%m-%dT%H:%M:%SZ}"


def wide(rows: int, columns: int) -> str:
    head = ["time", *(f"x{n} (m),x{n} quality" for n in range(columns))]
    body = (
        [stamp(r), *(f"{(r * 7 + n) % 997 / 10},Good" for n in range(columns))] for r in range(rows)
    )
    return "\n".join(map(",".join, [head, *body]))


def long(rows: int, tags: int) -> str:
    body = (f"T{r % tags},{stamp(r // tags)},{r % 997 / 10}" for r in range(rows))
    return "\n".join(["tag,time,value", *body])


def site(towers: int) -> str:
    forms = {
        "sources": "w{0}: {{max_flow: 30 L/s}}",
        "tanks": "t{0}: {{volume: 900 m3, max_level: 6 m, level: 3 m}}",
        "zones": "z{0}: {{demand: 12 L/s}}",
        "pumps": "p{0}: {{from: w{0}, to: t{0}, flow: 25 L/s, head: 70 m}}",
        "pipes": "m{0}: {{from: t{0}, to: z{0}}}",
        "tags": "LT{0}: t{0}.level\n  RUN{0}: p{0}.status",
    }
    parts = (
        f"{key}:\n" + "".join(f"  {form.format(n)}\n" for n in range(towers))
        for key, form in forms.items()
    )
    rates = "[{from: 07:00, price: 0.2 /kWh}, {from: 23:00, price: 0.1 /kWh}]"
    return "".join(parts) + f"tariffs: {{grid: {{rates: {rates}}}}}\nid: town\n"


def network(junctions: int) -> str:
    """A ladder of pipes, with an accent in every id."""
    nodes = "".join(f"Nó{n} 10 0.001\n" for n in range(junctions))
    ends = [(n, n + 2) for n in range(junctions - 2)] + [
        (n, n + 1) for n in range(0, junctions - 1, 2)
    ]
    pipes = "".join(f"P{a}-{b} Nó{a} Nó{b} 10 300 120\n" for a, b in ends)
    return (
        f"[JUNCTIONS]\n{nodes}[RESERVOIRS]\nR 0\n[TANKS]\nT 50 3 0 6 20 0\n[PIPES]\n{pipes}"
        "PT Nó1 T 10 300 120\n[PUMPS]\nLift R Nó0 POWER 30\n[OPTIONS]\nUnits LPS\n"
    )


def workbook(path: Path, rows: int) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["time", "a", "b", "c"])
    for row in range(rows):
        sheet.append([START.replace(tzinfo=None) + timedelta(hours=row), row / 7, row / 9, row])
    book.save(path)


def read_history(path: Path, _: int) -> Callable[[], object]:
    from dispatch.tables.timeseries import read_series

    return lambda: read_series(path)


def read_site(path: Path, _: int) -> Callable[[], object]:
    from dispatch.site.load import load_site

    return lambda: load_site(path)


def refuse_site(path: Path, _: int) -> Callable[[], object]:
    from dispatch.errors import InputError

    def refuse() -> None:
        with suppress(InputError):
            read_site(path, 0)()

    return refuse


def ingest(path: Path, frames: int) -> Callable[[], object]:
    from dispatch.site.load import load_site
    from services.runtime.ingest import IngestBatch
    from telemetry.frames import split

    town = load_site(path)
    readings = [
        {tag: 3 + n / 1e4 if tag[0] == "L" else 1 for tag in town.tags} for n in range(frames)
    ]
    body = json.dumps(
        [{"site": town.id, "time": stamp(n), "readings": each} for n, each in enumerate(readings)]
    ).encode()

    def take() -> None:
        intake, wall = IngestBatch({town.id: town}, lambda _: None), START.timestamp() + 60 * frames
        for raw in split(body):
            if frame := intake.read(raw, wall):
                intake.apply(frame, raw, wall)
        assert intake.state_messages() and len(intake.accepted) == frames

    return take


def plan_for(path: Path, hours: int) -> Callable[[], object]:
    from dispatch.planner import plan
    from dispatch.site.load import load_site
    from dispatch.state import State

    town = load_site(path).with_planning(horizon=3600 * hours)
    return lambda: plan(town, State.initial(town, START), time_limit=120)


# The file's suffix, the usual size, what writes the file, and what prepares the work on it.
CASES = {
    "table, rows": (".csv", 8760, lambda n: wide(n, 4), read_history),
    "table, columns": (".csv", 400, lambda n: wide(48, n), read_history),
    "long table, tags": (".csv", 300, lambda n: long(48 * n, n), read_history),
    "workbook, rows": (".xlsx", 4380, None, read_history),
    "site, towers": (".yaml", 190, site, read_site),
    "site, mistakes": (".yaml", 190, lambda n: site(n).replace("to: t", "to: tt"), refuse_site),
    ".inp, junctions": (".inp", 5000, network, read_site),
    "frames, towers": (".yaml", 50, site, lambda path, _: ingest(path, 60)),
    "batch, frames": (".yaml", 1000, lambda _: site(5), ingest),
    "horizon, hours": (".yaml", 24, lambda _: site(3), plan_for),
}


def measure(case: str, size: int, small: Path, path: Path) -> None:
    prepare = CASES[case][3]
    prepare(small, 4)()
    work = prepare(path, size)
    Path("/proc/self/clear_refs").write_text("5")  # the peak begins anew
    before, began = megabytes("VmRSS"), time.process_time()
    work()
    print(time.process_time() - began, megabytes("VmHWM") - before)


def megabytes(key: str) -> float:
    return int(Path("/proc/self/status").read_text().partition(f"{key}:")[2].split()[0]) / 1e3


def measured(case: str, size: int, folder: Path) -> list[float]:
    suffix, _, text, _ = CASES[case]
    paths = {n: folder / f"{n}{suffix}" for n in (4, size)}
    for n, path in paths.items():
        path.write_text(text(n), "utf-8") if text else workbook(path, n)
    command = [
        sys.executable,
        "-m",
        "benchmarks.limits",
        "--measure",
        case,
        str(size),
        *paths.values(),
    ]
    return list(map(float, subprocess.check_output(command).split()))


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--measure"]:
        return measure(arguments[1], int(arguments[2]), *map(Path, arguments[3:]))
    print("| input | size | CPU (s) | ×10 | ratio | memory (MB) | ×10 |\n" + "| --- " * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for case in (c for c in CASES if not arguments or c.startswith(tuple(arguments))):
            size = CASES[case][1]
            (cpu, memory), (cpu10, memory10) = (
                measured(case, n, Path(folder)) for n in (size, 10 * size)
            )
            figures = f"{cpu:.2f} | {cpu10:.2f} | {cpu10 / cpu:.1f} | {memory:.0f} | {memory10:.0f}"
            print(f"| {case} | {size:,} | {figures} |", flush=True)
    return None


if __name__ == "__main__":
    main(sys.argv[1:])
