# These targets need a POSIX shell. The README has the commands for Windows.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test test-lowest lint setup

train: setup
	$(BIN)/python train.py $(ARGS)

test: lint
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# The tests again, with every dependency at the lower bound that pyproject.toml gives it.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) tests/lowest_versions.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[suite]"
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

# mypy and import-linter go by folder, so they must see the sibling folders where they get installed.
lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --target build/installed .
	cd build/installed && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache dmpjnet ../../train.py
	cd build/installed && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

setup: .venv/.ready

.venv/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[test]"
# pip would compile on one core, and every library's own tests too. Like pip, pass over what fails.
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib || true
	touch $@
