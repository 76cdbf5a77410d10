PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint paper quality speed

demo: .venv/installed
	$(BIN)/jspn compare digits

test: .venv/tested
	$(BIN)/pytest -q -n auto --dist loadfile

lint: .venv/linted
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make paper DATASETS="nltcs plants" runs a subset, and so does make quality.
paper: .venv/installed
	$(BIN)/python experiments/paper.py $(DATASETS)

quality: .venv/installed
	$(BIN)/python experiments/quality.py $(DATASETS)

speed: .venv/installed
	$(BIN)/python experiments/speed.py --again

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/tested: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@ .venv/installed

.venv/linted: .venv/tested
	$(BIN)/pip install --quiet --editable ".[lint]"
	touch $@
