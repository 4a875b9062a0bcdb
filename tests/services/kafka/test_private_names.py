"""The private names of Faust, aiokafka and kafka-python that we use. No broker is needed.

If a test fails after an upgrade, adapt the module that uses the name before raising the bound.
"""

import ast
import asyncio
import inspect
from pathlib import Path

import aiokafka
import pytest
from kafka import KafkaProducer
from kafka.consumer.group import KafkaConsumer
from kafka.coordinator.consumer import ConsumerCoordinator
from kafka.net.manager import KafkaConnectionManager
from kafka.producer.sender import Sender

import services
from services.kafka import faust_app
from services.kafka.clients import FETCH_WAIT_MS
from services.kafka.settings import read_settings

SERVICES = Path(services.__file__).parent
OVERRIDES = {
    faust_app._Thread: ["_create_worker_consumer", "verify_event_path"],
    faust_app._Consumer: ["_getmany", "seek_wait", "_new_offset", "_new_consumer_thread"],
    faust_app._App: ["_new_transport", "_create_directories"],
    faust_app.TwinTable: ["partition_for_key", "send_changelog", "apply_changelog_batch"],
}
CONSUMER_ATTRIBUTES = ["_read_offset", "_committed_offset", "_acked", "_acked_index", "_thread"]
OTHERS = ["_ensure_consumer", "_fetch_max_wait_ms", "_isolation_level"]


def with_app(check):
    """The app is never started, so it opens no connection."""

    async def run():
        check(faust_app.create(read_settings("127.0.0.1:9", None, {}), 1, lambda: None).app)

    asyncio.run(run())


def nodes(file, kind):
    return [node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


@pytest.mark.parametrize(
    ("ours", "name"), [(ours, name) for ours, names in OVERRIDES.items() for name in names]
)
def test_each_override_replaces_a_method_with_the_same_arguments(ours, name):
    mine, theirs = vars(ours)[name], getattr(ours.__base__, name)
    assert inspect.iscoroutinefunction(mine) == inspect.iscoroutinefunction(theirs)
    if "arguments" not in (parameters := list(inspect.signature(mine).parameters)):
        assert parameters == list(inspect.signature(theirs).parameters)


def test_faust_builds_our_consumer_with_the_attributes_that_we_use():
    def check(app):
        assert type(app.consumer) is faust_app._Consumer
        assert type(app.consumer._thread) is faust_app._Thread
        # Ours sets `_read_offset` itself, so look at one that Faust has set up alone.
        plain = faust_app._Consumer.__new__(faust_app._Consumer)
        faust_app._Consumer.__base__.__init__(plain, app.transport, print, print, print)
        assert set(CONSUMER_ATTRIBUTES) <= vars(plain).keys()
        assert callable(plain._thread._ensure_consumer) and callable(plain._thread.call_thread)
        assert app.recovery_progress() == (app.consumer_generation_id, {})

    with_app(check)


def test_aiokafka_takes_its_fetch_wait_from_the_attribute_that_we_set():
    def check(app):
        consumer = app.consumer._thread._create_worker_consumer(app.transport)
        consumer._closed = True  # or it warns that it was never stopped
        assert consumer._fetch_max_wait_ms == FETCH_WAIT_MS

    with_app(check)
    source = inspect.getsource(aiokafka.AIOKafkaConsumer.start)
    assert "=self._fetch_max_wait_ms" in source and "=self._isolation_level" in source


def test_kafka_python_has_the_names_that_we_use():
    assert "self._coordinator = " in inspect.getsource(KafkaConsumer.__init__)
    assert "timeout_ms" in inspect.signature(ConsumerCoordinator.ensure_active_group).parameters
    assert "self._sender = " in inspect.getsource(KafkaProducer.__init__)
    assert callable(Sender.force_close)
    assert "self._conns = " in inspect.getsource(KafkaConnectionManager.__init__)
    assert "self.cluster.bootstrap_brokers()" in inspect.getsource(KafkaConnectionManager)


def test_every_private_name_of_the_faust_module_is_checked_here():
    file = Path(faust_app.__file__)
    used = {node.attr for node in nodes(file, ast.Attribute)}
    used |= {getattr(n, "name", "") for each in nodes(file, ast.ClassDef) for n in each.body}
    checked = {*CONSUMER_ATTRIBUTES, *OTHERS, *(n for names in OVERRIDES.values() for n in names)}
    assert set(filter(is_private, used)) - checked == {"_fetching"}  # which is our own


def test_no_other_module_imports_faust_or_uses_a_private_name():
    importing = {
        file.name
        for file in SERVICES.rglob("*.py")
        for node in nodes(file, ast.Import | ast.ImportFrom)
        if (getattr(node, "module", None) or node.names[0].name).startswith(("faust", "aiokafka"))
    }
    assert importing == {"faust_app.py"}
    elsewhere = {
        (file.name, node.attr)
        for file in (SERVICES / "kafka").glob("*.py")
        for node in nodes(file, ast.Attribute)
        if is_private(node.attr) and file.stem != "faust_app"
        if ast.unparse(node.value) not in ("self", "super()", "os")
    }
    assert elsewhere == {("clients.py", "_coordinator"), ("clients.py", "_sender")}
