# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv-peers
OLDEST ?= .venv-oldest

.PHONY: mnist pretrained figures study endurance retention learn device trade-offs test test-exhaustive test-pretrained test-oldest lint bench accuracy

mnist: .venv/.examples
	$(BIN)/python -m examples.mnist $(ARGS)

pretrained: .venv/.pretrained
	$(BIN)/python -m examples.pretrained $(ARGS)

figures: .venv/.examples
	$(BIN)/python -m examples.figures $(ARGS)

study endurance retention learn device: .venv/.examples
	$(BIN)/python -m examples.mnist.$@ $(ARGS)

trade-offs: .venv/.dev
	$(BIN)/python -m examples.trade_offs $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest $(ARGS)

test-exhaustive: .venv/.dev
	$(BIN)/python -m pytest -m exhaustive $(ARGS)

test-pretrained: .venv/.dev
	$(BIN)/python -m pytest -m pretrained -n0 $(ARGS)

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest --without-extras $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.pretrained $(PEERS)/.installed
	PYTHONPATH=$(PEERS) $(BIN)/python -m benchmarks $(ARGS)

accuracy: .venv/.pretrained $(PEERS)/.installed
	PYTHONPATH=$(PEERS) $(BIN)/python -m benchmarks.accuracy $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.examples .venv/.pretrained .venv/.dev: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# The oldest torch that the package claims, with no extras.
$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet "torch==2.5.*" pytest pytest-xdist hypothesis --editable .
	touch $@

# Other simulators live in a folder that only the benchmark sees. They pin their own torch, hence
# --no-deps. The benchmark runs without them where they do not install.
$(PEERS)/.installed: benchmarks/peers.txt | $(BIN)/python
	-$(BIN)/python -m pip install --quiet --no-deps --upgrade --target $(PEERS) -r $< && touch $@
