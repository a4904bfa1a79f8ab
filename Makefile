PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Only what is imported gets compiled. Keep it, or each process of a test compiles torch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs

demo: $(VENV)/.examples
	$(BIN)/python examples/multimnist.py

# With DEVICE=cuda or DEVICE=mps, it runs tests/device there. Without, those use a simulated one.
test: $(VENV)/.test
ifdef DEVICE
	TORCHMOO_DEVICE=$(DEVICE) $(BIN)/python -m pytest tests/device
else
	$(BIN)/python -m pytest -n 2 --dist loadgroup
endif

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
