import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public networks, prices and telemetry, which is not part of the project."""
    folder = os.environ.get("CLEARWELL_DATA")
    if not folder:
        pytest.skip("CLEARWELL_DATA does not name the folder of public data")
    return Path(folder).resolve()
