import pytest

from tests.deploy.running import Programs


@pytest.fixture
def programs(tmp_path):
    with Programs(tmp_path) as programs:
        yield programs
