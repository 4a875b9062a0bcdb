"""These tests run on the mock cluster, or with CLEARWELL_TEST_BROKER=apache on Apache Kafka."""

import os
from types import SimpleNamespace

import pytest

from tests.services.kafka.broker import apache_kafka, mock_cluster
from tests.services.kafka.rig import Rig
from tests.services.kafka.secured import secured

IS_REAL = os.environ.get("CLEARWELL_TEST_BROKER") == "apache"


@pytest.fixture(scope="session")
def real():
    if not IS_REAL:
        pytest.skip("needs Apache Kafka; run `make test-kafka`")


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    if IS_REAL:
        keys = tmp_path_factory.mktemp("keys")
        with apache_kafka(**secured(keys)) as kafka:
            kafka.keys = keys
            yield kafka
    else:
        with mock_cluster() as address:
            yield SimpleNamespace(address=address)


@pytest.fixture
def rig(broker, tmp_path):
    with Rig(broker.address, tmp_path) as rig:
        yield rig
        print(rig.logs())
