import os
import shutil
from pathlib import Path

import pytest

from benchmarks.common import JUDGES_PYTHON, judge


@pytest.fixture(scope="session")
def data():
    """The folder of public networks, prices and telemetry, which is not part of the project."""
    folder = os.environ.get("CLEARWELL_DATA")
    if not folder:
        pytest.skip("CLEARWELL_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def program():
    """Finds an installed program. Without it the test is skipped, or in CI it fails."""

    def find(name):
        found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
        if found is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return found

    return find


@pytest.fixture(scope="session")
def referee():
    """The command of the independent judge. Without it the test is skipped, or in CI it fails."""
    if not JUDGES_PYTHON.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("`make judges` has not been run")
    return judge("referee")
