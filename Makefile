PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
NOTEBOOKS := $(wildcard notebooks/*.ipynb)

.PHONY: demo test composition lint docs notebooks $(NOTEBOOKS) dist idspn images oldest paper quality speed tables

demo: $(VENV)/installed
	$(BIN)/jspn compare digits

test: $(VENV)/with-test
	$(BIN)/pytest -q -n auto --dist loadfile -m "not manual and not composition" $(TESTS)

composition: $(VENV)/with-test
	$(BIN)/pytest -q -n auto --dist loadgroup -m composition tests/composition

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The pages link to files all over the repository, so the site is built from a copy of its layout.
docs: $(VENV)/with-docs $(VENV)/with-test
	$(BIN)/pytest -q -n auto -m manual tests/test_project.py
	rm -rf build/pages && mkdir -p build/pages
	cp -R README.md LICENSE docs experiments notebooks build/pages
	$(BIN)/mkdocs build --strict

notebooks: $(NOTEBOOKS)

# Progress bars would be stored with the outputs.
$(NOTEBOOKS): $(VENV)/with-notebooks
	TQDM_DISABLE=1 $(BIN)/jupyter-execute --timeout=600 $(SAVE) $@

dist: | $(BIN)/python
	$(BIN)/pip install --quiet build
	$(BIN)/python -m build

oldest: | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip install --quiet --python build/oldest --resolution lowest-direct --editable ".[test]"
	build/oldest/bin/pytest -q -n auto --dist loadfile

# make paper DATASETS="nltcs plants" runs a subset, and so do the other two.
paper idspn quality: $(VENV)/installed
	$(BIN)/python experiments/$@.py $(DATASETS)

tables: $(VENV)/with-scores
	$(BIN)/python experiments/tables.py

images: $(VENV)/installed
	$(BIN)/python experiments/images.py

speed: $(VENV)/with-test
	$(BIN)/python experiments/speed.py --again

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/installed
