PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

BUNDLE ?= dist/wellgate-bundle

.PHONY: demo test lint bench bundle test-bundle test-arm test-systemd clean

demo: $(VENV)/demo.installed
	$(BIN)/wellgate demo

test: $(VENV)/dev.installed $(VENV)/node_modules
	$(BIN)/python -m compileall -q gateway
	$(BIN)/python -m pytest -n 4 --dist worksteal

lint: $(VENV)/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/dev.installed
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	$(BIN)/python -m benchmarks

bundle: | $(BIN)/pip
	PYTHON=$(BIN)/python ARCH=$(ARCH) PYTHON_VERSION=$(PYTHON_VERSION) sh docker/bundle.sh $(BUNDLE)

test-bundle test-arm test-systemd: test-%: $(VENV)/dev.installed
	$(BIN)/python -m pytest tests/box/test_$*.py

clean:
	rm -rf $(VENV)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[demo]'
	touch $@

$(VENV)/dev.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[demo,dev]'
	touch $@ $(VENV)/demo.installed

# An Enron slave that we did not write. Without npm, its test is skipped.
$(VENV)/node_modules: | $(BIN)/pip
	if command -v npm >/dev/null; then \
		npm install --prefix $(VENV) --silent --no-save --omit=optional --ignore-scripts modbus-serial@8.0.25; \
	fi
