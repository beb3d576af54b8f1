PYTHON ?= python3
# The one for which the system has GDAL's bindings.
SYSTEM_PYTHON ?= /usr/bin/python3
BIN := .venv/bin
LOWEST := .venv-lowest/bin

.PHONY: demo test slow judges lowest lint bench docs pictures

demo: .venv/core
	$(BIN)/specklesim render scenes/demo.toml -o demo
	$(BIN)/python examples/quicklook.py demo/observed.tif demo/picture.jpg

test: .venv/test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

slow: .venv/test .venv/train .venv/docs
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

judges: .venv-judges/ready

lowest: .venv-lowest/ready
	$(LOWEST)/pytest -q tests/test_smoke.py tests/test_stored.py

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench .venv/train
	$(BIN)/python -m compileall -q specklesim # as pip does on installing
	$(BIN)/specklesim compile
	$(BIN)/python benchmarks/against_release.py
	$(BIN)/python benchmarks/render_speed.py
	$(BIN)/python benchmarks/command_line.py
	$(BIN)/python benchmarks/stacks.py
	$(BIN)/python benchmarks/terrain.py
	$(BIN)/python benchmarks/sentinel1.py
	$(BIN)/python benchmarks/land.py
	$(BIN)/python benchmarks/ships.py
	$(BIN)/python benchmarks/interferometry.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/surfaces.py
	$(BIN)/python benchmarks/filters.py
	$(BIN)/python benchmarks/learned_filter.py
	$(BIN)/python benchmarks/rankings.py
	$(BIN)/python benchmarks/datasets.py
	$(BIN)/python benchmarks/probe.py
	$(BIN)/python benchmarks/fit_accuracy.py
	$(BIN)/python benchmarks/twins.py

docs: .venv/docs
	$(BIN)/python docs/tools/update.py
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs site

pictures: .venv/test
	$(BIN)/python docs/tools/pictures.py

.venv/core: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/test .venv/bench .venv/docs: .venv/core
	$(BIN)/pip install --quiet --editable ".[$(@F)]"
	touch $@

# The release of PyTorch that made the shipped weights.
.venv/train: .venv/test
	$(BIN)/pip install --quiet --editable ".[train]" torch==2.13.0
	touch $@

.venv-judges/ready: .ci/judges.txt
	$(SYSTEM_PYTHON) -m venv --clear --system-site-packages .venv-judges
	.venv-judges/bin/pip install --quiet --requirement .ci/judges.txt
	.venv-judges/bin/pip install --quiet --no-build-isolation --requirement .ci/judges.txt nd==0.3.1
	touch $@

.venv-lowest/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(LOWEST)/python .ci/lowest.py > .venv-lowest/requirements.txt
	$(LOWEST)/pip install --quiet --requirement .venv-lowest/requirements.txt --editable . pytest hypothesis
	touch $@
