# These targets need a POSIX shell. The README has the commands for Windows.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test test-slow test-gpu test-lowest lint docs installed setup

train: setup
	$(BIN)/python train.py $(ARGS)

test: lint
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow" $(ARGS)

# The tests that rescore the zoo, train for long, build the package or start several processes.
test-slow: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

# Every model on a CUDA GPU. The other targets hide the GPU.
test-gpu: setup
	DMPJNET_TEST_GPU=1 $(BIN)/python -m pytest -n 2 tests/test_gpu.py $(ARGS)

# All the tests, with every dependency at the lower bound that pyproject.toml gives it.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) tests/lowest_versions.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/constraints.txt --editable ".[suite]"
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

lint: installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/installed && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache dmpjnet ../../train.py
	cd build/installed && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

# Writes the manual to site/. After that, `.venv/bin/mkdocs serve` shows it with a working search.
docs: installed .venv/.docs-ready
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# mypy, import-linter and the API reference go by folder, so they need the installed layout, in
# which models/ and its siblings lie inside dmpjnet/.
installed: setup
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --target build/installed .

setup: .venv/.ready

.venv/.docs-ready: .venv/.ready
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[docs]"
	touch $@

.venv/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[test]"
# pip would compile on one core, and every library's own tests too. Like pip, pass over what fails.
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib || true
	touch $@
