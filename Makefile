PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# These run on a mock broker in `test-system`, and on a real one in `test-kafka`.
KAFKA_TESTS := tests/services/kafka tests/deploy/test_compose.py

.PHONY: demo install judges test test-system test-kafka lint bench schema translations dashboards pins

demo: $(INSTALLED)
	$(BIN)/clearwell demo

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m "not system"

# On Chromium, Mosquitto, nginx, Prometheus and node-opcua, which npm fetches into build/node-opcua.
# A test is skipped if its program is not installed.
# WITHOUT_KAFKA=1 leaves out the tests that `test-kafka` runs.
test-system: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m system \
		$(if $(WITHOUT_KAFKA),$(addprefix --ignore=,$(KAFKA_TESTS)))

# Needs Java 17 and Maven, which fetches Apache Kafka into build/kafka. The network partition
# also needs iproute2, nftables and the right to make network namespaces.
test-kafka: $(INSTALLED)
	CLEARWELL_TEST_BROKER=apache $(BIN)/python -m pytest $(KAFKA_TESTS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The judges' EPANET binding installs a module of the same name as ours, so it has its own place.
judges: build/judges/bin/python

build/judges/bin/python: | $(INSTALLED)
	$(BIN)/python -m venv build/judges
	build/judges/bin/python -m pip install --quiet --disable-pip-version-check 'owa-epanet==2.3.5' \
		|| { rm -r build/judges; exit 1; }

# SCALE=0.05 shortens every time limit, to try a whole run.
SCALE ?= 1
bench: export CLEARWELL_DATA ?= $(wildcard ../shared/data)
bench: $(INSTALLED) judges
	$(BIN)/python -m benchmarks.networks --scale $(SCALE)
	$(BIN)/python -m benchmarks.triggers --scale $(SCALE)

schema: $(INSTALLED)
	$(BIN)/python -m dispatch.site.json_schema > docs/site.schema.json
	$(BIN)/python -m services.runtime.asyncapi > docs/asyncapi.json

translations: $(INSTALLED)
	$(BIN)/python -m dispatch.language.extract

dashboards: $(INSTALLED)
	$(BIN)/python deploy/grafana/build.py

# Keeps the versions that are pinned already. `make pins UPGRADE=--upgrade` moves them on.
pins: $(INSTALLED)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet $(UPGRADE) --output-file constraints.txt

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"Clearwell needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -m compileall -q clearwell dispatch telemetry services
	touch $@
