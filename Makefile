PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test bundled

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt tests/oracles.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	$(BIN)/pip install --quiet --no-deps -r tests/oracles.txt
	touch $@

demo: setup
	$(BIN)/kept demo

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist loadfile

# Retrains kept/bundled from nothing. The two variables stop glibc from handing memory back after every step.
bundled: setup
	MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=4000000000 \
		$(BIN)/kept train all --config bundled --data sim:1000-2199 --out runs/bundled
	rm -rf kept/bundled
	cp -r runs/bundled kept/bundled
