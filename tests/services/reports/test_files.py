import errno
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from dispatch.errors import InputError
from services.reports.files import atomic_write, prepare_folder, write_csv


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def test_two_writers_leave_one_whole_set(tmp_path, monkeypatch):
    """Without the lock, each writer would be the last to move one of the files."""
    ready, replace = Barrier(2), Path.replace

    def slowly(file, target):
        time.sleep({("one", "a"): 0.05, ("two", "b"): 0.1}.get((file.read_text(), file.name), 0))
        return replace(file, target)

    def write(text):
        with atomic_write(tmp_path) as scratch:
            for name in "ab":
                (scratch / name).write_text(text)
            ready.wait()

    monkeypatch.setattr(Path, "replace", slowly)
    with ThreadPoolExecutor() as pool:
        list(pool.map(write, ["one", "two"]))
    assert contents(tmp_path) in [dict.fromkeys("ab", "one"), dict.fromkeys("ab", "two")]


def test_a_full_disk_leaves_the_earlier_files(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="No space"), atomic_write(tmp_path, ["a"]) as scratch:
        (scratch / "a").write_text("new")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert contents(tmp_path) == {"a": "old"}


def test_an_input_is_never_overwritten(tmp_path):
    (tmp_path / "plan.inp").write_text("mine")
    with pytest.raises(InputError, match="is an input"):
        prepare_folder(tmp_path, ["plan.inp"], [tmp_path / "plan.inp"])


def test_formulas_stay_text_and_ordinary_ids_stay_as_they_are(tmp_path):
    names = ["=1+1", "+A1", "-A1", "@x", " =1", "-5", "~@Pump-1", "P-1", "010", -0.5]
    write_csv(tmp_path / "a.csv", ["=h"], ([name] for name in names))
    assert (tmp_path / "a.csv").read_text().splitlines() == [
        *("'=h", "'=1+1", "'+A1", "'-A1", "'@x", "' =1"),
        *("-5", "~@Pump-1", "P-1", "010", "-0.5"),
    ]
