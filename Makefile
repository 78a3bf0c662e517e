PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint faults bench kafka registry

demo: .venv/installed
	$(BIN)/kneecast demo

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

faults: .venv/installed-dev kafka
	REQUIRE_SERVERS=1 $(BIN)/pytest -m 'faults or long' --verbose

bench: .venv/installed-dev kafka registry
	$(BIN)/python -m benchmarks

kafka: build/kafka/installed

build/kafka/installed: tests/support/kafka-pom.xml
	mvn --batch-mode --quiet --file $< dependency:copy-dependencies -DoutputDirectory="$(CURDIR)/build/kafka"
	touch $@

registry: build/registry/installed

build/registry/installed:
	mvn --batch-mode --quiet dependency:copy -DoutputDirectory="$(CURDIR)/build/registry" \
		-Dartifact=io.apicurio:apicurio-registry-app:2.3.1.Final:tar.gz:all
	cd build/registry && tar -xzf *.tar.gz && rm *.tar.gz
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Kneecast needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev,aws]'
	touch $@ .venv/installed
