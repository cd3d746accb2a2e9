PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-quick test-cluster lint docs benchmark

demo: $(VENV)/installed
	$(BIN)/rayfree run jobs/quickstart.yaml --out out/quickstart

test: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile --durations 15

test-quick: $(VENV)/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not (slow or ray or trains)"

test-cluster: $(VENV)/installed-dev
	$(BIN)/pytest -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest --quiet --noconftest tests/test_style.py

docs: $(VENV)/installed-dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/installed
	$(BIN)/rayfree run jobs/sphere.yaml --out out/sphere
	$(BIN)/python benchmarks/speed.py out/sphere

$(VENV)/installed $(VENV)/installed-dev: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e ".$(if $(findstring -dev,$(@F)),[dev])"
	touch $@ $(VENV)/installed
