PYTHON ?= python3
BIN := .venv/bin
# Numerical libraries would otherwise start a thread for each core in each test process.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test smoke lint bench soak pins

demo: .venv-demo/installed
	.venv-demo/bin/kalmand demo $(ARGS)

test: .venv/installed
	$(BIN)/kalmand compile --lag 1
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

# Installs the base package, away from the checkout and with the newest versions, and tracks a small file.
smoke:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && $(PYTHON) -m venv "$$folder" \
	&& "$$folder/bin/pip" install --quiet . && "$$folder/bin/python" --version \
	&& printf 't,x\n0,0\n1,1\n2,2\n' | "$$folder/bin/kalmand" run - | grep -c accepted | grep -qx 2

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed
	$(BIN)/python -m benchmarks $(ARGS)

soak: .venv/installed
	$(BIN)/pytest -m soak -s $(ARGS)

# Records what is installed in .venv, after an upgrade there.
pins:
	$(BIN)/pip freeze --exclude-editable > constraints.txt

.venv-demo/installed: EXTRAS :=
.venv/installed: EXTRAS := [dev]
%/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --constraint constraints.txt --editable ".$(EXTRAS)"
	touch $@
