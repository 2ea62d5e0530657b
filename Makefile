PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The newest Python 3 that is on the path, or that pyenv holds.
NEWEST ?= $(shell for p in $$(ls $$(echo "$$PATH" | sed 's/:/\/python3.* /g;s/$$/\/python3.*/') \
	$$(pyenv root 2>/dev/null)/versions/3.*/bin/python3 2>/dev/null | grep -E 'python3[.0-9]*$$'); \
	do $$p -c 'import sys; print(sys.hexversion, sys.executable)' 2>/dev/null; done \
	| sort -n | tail -1 | cut -d' ' -f2)
CHECKS ?= test

.PHONY: demo test test-slow test-lowest test-newest lint docs notebooks bench gpu-check

demo: $(VENV)/.runtime
	$(BIN)/lvjax calibrate lvjax/examples/jgb/job.toml --out out/jgb
	$(BIN)/lvjax price out/jgb/model.json lvjax/examples/jgb/trades.csv

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# Each dependency at the lowest version that pyproject.toml allows.
test-lowest:
	mkdir -p .venv-lowest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-lowest/pins.txt
	$(MAKE) $(CHECKS) VENV=.venv-lowest PINS="--constraint .venv-lowest/pins.txt"

test-newest:
	$(MAKE) $(CHECKS) VENV=.venv-newest PYTHON=$(NEWEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# It fails on a broken link.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build

# The first run fills the cache, so that no notice of compiling is stored.
notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute notebooks/*.ipynb
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

# The CUDA plugin is a download of about 3 GB, so it has an environment of its own. No card is needed.
gpu-check: .venv-gpu/.plugin
	.venv-gpu/bin/python -m benchmarks.gpu_check $(ONLY)
	CARD="RTX 4090" .venv-gpu/bin/python -m benchmarks.gpu_check prices jgb

.venv-gpu/.plugin: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/pip install --quiet --editable ".[cuda12]"
	touch $@

$(VENV)/.runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS) --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(BIN)/pip install --quiet $(PINS) --editable ".[dev]"
	touch $@
