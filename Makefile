PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
# These stop glibc from handing memory back after every training step.
KEEP_MEMORY := MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=4000000000

.PHONY: setup demo lint test docs bench bundled

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt tests/oracles.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	$(BIN)/pip install --quiet --no-deps -r tests/oracles.txt
	touch $@

demo: setup
	$(BIN)/kept demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint docs
	$(BIN)/pytest -q -n 2 --dist loadfile

docs: setup
	$(BIN)/mkdocs build --strict

# TensorFlow and OpenVINO are baselines alone. In a folder of their own, they change none of the tested versions.
.venv/tensorflow: | setup
	$(BIN)/pip install --quiet --target $@ "numpy>=2,<3" tensorflow-cpu
	$(BIN)/pip install --quiet --target $@ --no-deps tf-keras

.venv/openvino: | setup
	$(BIN)/pip install --quiet --target $@ --no-deps openvino

bench: .venv/tensorflow .venv/openvino
	mkdir -p runs
	PYTHONPATH=.venv/openvino $(BIN)/python -m benchmarks $(PARTS) --device $(DEVICE) --out runs/bench.json > /dev/null

# Retrains the three bundled models. RAG-TP keeps its pretrained encoders, so that knowledge bases stay valid.
bundled: setup
	$(KEEP_MEMORY) $(BIN)/kept train all --config bundled --data sim:route1000-1399/0-2 --data sim:course1000-1279/0-4 --data sim:1000-1499 --out runs/bundled/kept
	$(KEEP_MEMORY) $(BIN)/rag-tp train --config bundled --base rag_tp/bundled --data sim:1000-1799 --data sim:junction1000-1039/0-3 --stride 1 --out runs/bundled/rag_tp
	$(KEEP_MEMORY) $(BIN)/memdccp train --config bundled --data sim:1000-1039 --out runs/bundled/memdccp
	for name in kept rag_tp memdccp; do rm -rf $$name/bundled && cp -r runs/bundled/$$name $$name/bundled; done
	rm -f */bundled/knowledge_base/.huggingface.yaml # a wheel cannot hold a link
