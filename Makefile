PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
BIN := $(abspath $(VENV))/bin
UV ?= $(or $(shell command -v uv),build/uv/bin/uv)
export PATH := $(BIN):$(PATH)
export UV_PROJECT_ENVIRONMENT := $(abspath $(VENV))

# The markers are described in pyproject.toml.
SERVERS := kafka or java or servers

.PHONY: demo demo-stream test test-extended test-servers test-runners test-slow
.PHONY: lint soak docs accuracy bench

demo: $(VENV)/.demo
	$(BIN)/python demo/flights.py

demo-stream: $(VENV)/.demo
	deploy/kafka/demo.sh

test: SELECTION := not extended
test-extended: SELECTION := extended
test test-extended: $(VENV)/.test
	CVM_BEAM_TEST_NO_SKIPS=1 $(BIN)/pytest \
		-m "$(SELECTION) and not ($(SERVERS) or runners or exhaustive or slow)" \
		-n $(WORKERS) --dist worksteal $(PYTEST_ARGS)

# Both halves wait on their servers much of the time, so they run side by side.
test-servers: $(VENV)/.dev
	deploy/tools.sh
	deploy/prefetch.sh
	$(MAKE) --jobs=2 --keep-going --output-sync test-runners test-other-servers

.PHONY: test-other-servers
test-other-servers: $(VENV)/.dev
	$(BIN)/pytest -m "($(SERVERS)) and not (runners or slow)" \
		-n $(WORKERS) --dist worksteal $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(UV) lock --check
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

test-runners: $(VENV)/.dev
	$(BIN)/pytest -m "runners and not slow" $(PYTEST_ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -m "slow or (exhaustive and not ($(SERVERS) or runners))" $(PYTEST_ARGS)

soak: $(VENV)/.dev
	$(BIN)/python -m tests.kafka.soak $(SOAK_ARGS)

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

accuracy: $(VENV)/.dev
	$(BIN)/python -m benchmarks.accuracy

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.speed $(BENCH_ARGS)

build/uv/bin/uv:
	$(PYTHON) -m venv build/uv || $(MISSING_PYTHON)
	build/uv/bin/python -m pip install --quiet uv

MISSING_PYTHON = { echo "cvm-beam needs Python 3.14. Install it with your package manager, \
	with 'pyenv install 3.14' or from python.org, and put it on the PATH." >&2; exit 1; }

# uv finds an installed Python 3.14, or else downloads one.
$(BIN)/python: | $(UV)
	$(UV) venv --quiet --clear $(VENV) || $(MISSING_PYTHON)

# One stamp for each dependency group, so that each target installs only what it needs.
SYNC = $(UV) sync --quiet --frozen --inexact --no-default-groups --group

$(VENV)/.demo: pyproject.toml uv.lock | $(BIN)/python $(UV)
	$(SYNC) demo
	touch $@

# datasketches is a test oracle. Its wheel for 3.13 uses the stable ABI, so it loads in 3.14.
$(VENV)/.test: pyproject.toml uv.lock | $(BIN)/python $(UV)
	$(SYNC) test
	$(UV) pip install --quiet --python $(BIN)/python --python-version 3.13 --only-binary :all: \
		--no-deps datasketches==5.2.0
	touch $@

$(VENV)/.dev: $(VENV)/.test
	$(SYNC) dev
	touch $@
