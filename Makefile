PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
NOTEBOOKS := $(wildcard notebooks/*.ipynb)
KERNEL := $(wildcard jspn/engine/native/kernel/*)
HEADERS := import jax, sysconfig; print('-isystem', jax.ffi.include_dir(), '-isystem', sysconfig.get_path('include'))
CMAKE := PATH="$(abspath $(BIN)):$$PATH" cmake

.PHONY: demo test composition xla sanitize lint docs notebooks $(NOTEBOOKS) accelerator dist idspn images oldest paper quality speed tables

demo: $(VENV)/installed
	$(BIN)/jspn compare digits

test: $(VENV)/with-test
	$(BIN)/pytest -q -n auto --dist loadfile -m "not manual and not composition and not slow" $(TESTS)

composition: $(VENV)/with-test
	$(BIN)/pytest -q -n auto --dist loadgroup -m composition tests/composition

# The tests against brute force again, on the other back end; and those that mostly wait for XLA's compiler.
xla: $(VENV)/with-test
	JSPN_BACKEND=xla $(BIN)/pytest -q -n auto --dist loadfile -m "not slow" tests/engine
	JSPN_BACKEND=xla $(BIN)/pytest -q -n auto --dist loadfile tests/queries tests/networks tests/search
	JSPN_BACKEND=xla $(BIN)/pytest -q -n auto --dist loadgroup tests/composition
	$(BIN)/pytest -q -n auto --dist loadfile -m slow

# Python itself is not instrumented, so the sanitizer is loaded first, and its leaks are not looked for.
sanitize: $(VENV)/with-test $(VENV)/with-lint
	$(CMAKE) -S . -B build/sanitized -G Ninja -DPython_EXECUTABLE=$(abspath $(BIN))/python -DCMAKE_CXX_COMPILER=g++ \
		-DCMAKE_CXX_FLAGS="-O1 -g1 -Werror -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
	$(CMAKE) --build build/sanitized -j 2
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
		$(BIN)/pytest -q -n auto --dist loadfile -p tests.sanitized -m "not slow" --capture=sys \
		$(patsubst %,tests/engine/test_%.py,kernel kernel_safety digits leaves planner) tests/queries/test_sampling.py

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)
	$(CMAKE) -S . -B build/strict -G Ninja -DPython_EXECUTABLE=$(abspath $(BIN))/python -DCMAKE_BUILD_TYPE=Release \
		-DCMAKE_CXX_FLAGS=-Werror
	$(CMAKE) --build build/strict -j 2
	printf '%s\n' $(filter %.cc,$(KERNEL)) | xargs -P 2 -I {} $(BIN)/clang-tidy --quiet {} -- -std=c++17 -march=native \
		-DJSPN_VARIANT=float32 -DJSPN_BITS=32 -DJSPN_VECTORS=4 $$($(BIN)/python -c "$(HEADERS)")

# The pages link to files all over the repository, so the site is built from a copy of its layout.
docs: $(VENV)/with-docs $(VENV)/with-test
	$(BIN)/pytest -q -n auto -m manual tests/test_project.py
	rm -rf build/pages && mkdir -p build/pages
	cp -R README.md CHANGELOG.md LICENSE docs experiments notebooks build/pages
	$(BIN)/mkdocs build --strict

notebooks: $(NOTEBOOKS)

# Progress bars would be stored with the outputs.
$(NOTEBOOKS): $(VENV)/with-notebooks
	TQDM_DISABLE=1 $(BIN)/jupyter-execute --timeout=600 $(SAVE) $@

dist: | $(BIN)/python
	$(BIN)/pip install --quiet build
	$(BIN)/python -m build

# A release from before this Python has no wheel for it, and seldom builds. So the lowest with a wheel is taken.
oldest: | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/oldest
	$(BIN)/uv pip install --quiet --python build/oldest --resolution lowest-direct \
		--only-binary :all: --no-binary jspn --editable ".[test]"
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

accelerator: $(VENV)/installed
	$(BIN)/python -m experiments.accelerator --again

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml CMakeLists.txt $(KERNEL) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# By its name, which is installed by now, so that the kernel is not built again.
$(VENV)/with-%: $(VENV)/installed
	$(BIN)/pip install --quiet "jspn[$*]"
	touch $@
