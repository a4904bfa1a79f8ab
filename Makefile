PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadgroup

# Only what is imported gets compiled. Keep it, or each process of a test compiles torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow coverage lint docs

demo: $(VENV)/.examples
	$(BIN)/python examples/multimnist.py

# With DEVICE=cuda or DEVICE=mps, it runs tests/device there. test-slow uses a simulated device.
test: $(VENV)/.test
ifdef DEVICE
	TORCHMOO_DEVICE=$(DEVICE) $(BIN)/python -m pytest tests/device
else
	$(PYTEST) -m "not slow"
endif

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

coverage: $(VENV)/.test
	$(PYTEST) -p pytest_cov --cov=torchmoo --cov-branch

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra; `test` includes `docs`.
# qpth pins NumPy below 2 but runs on 2, so it comes without its pins.
$(VENV)/.docs $(VENV)/.examples $(VENV)/.test $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	$(BIN)/python -m pip install --quiet --no-deps qpth || echo "qpth is not installed: only solver=qpth and its tests need it"
	touch $@
	$(if $(filter test,$*),touch $(VENV)/.docs)
