# Each target builds its own environment on first use. Choose the interpreter with PYTHON=...
PYTHON ?= python3
PYTEST = .venv-test/bin/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-optimised test-thorough docs lint bench check-device clean
.PRECIOUS: .venv-%/ready

demo: .venv-demo/ready
	.venv-demo/bin/emjax fit emjax/datasets/faithful.csv --components 2

test: .venv-test/ready
	$(PYTEST) -m "not thorough and not docs and not optimised" $(TESTS)

# The other targets turn XLA's optimisations down. These fits run on the code that users get.
test-optimised: .venv-test/ready
	XLA_FLAGS= $(PYTEST) -m optimised --dist load

test-thorough: .venv-test/ready
	$(PYTEST) -m thorough --dist load $(TESTS)

docs: .venv-test/ready
	MPLBACKEND=Agg $(PYTEST) --doctest-modules emjax --ignore emjax/__main__.py
	$(PYTEST) -m docs --dist load
	.venv-test/bin/mkdocs build --quiet

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/pyright --pythonpath .venv-lint/bin/python

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks $(ONLY)

# If PYTHON has emjax's dependencies, and a JAX that sees an accelerator, the check runs there.
# Otherwise it gets an environment of its own, with JAX for any NVIDIA GPU; or give JAX="jax[tpu]".
JAX ?= $(shell nvidia-smi -L >/dev/null 2>&1 && echo 'jax[cuda12]' || echo jax)
SEES_ACCELERATOR = import emjax, jax; emjax.fit; assert jax.default_backend() != "cpu"

check-device:
	@if $(PYTHON) -c '$(SEES_ACCELERATOR)' 2>/dev/null; then $(PYTHON) -m benchmarks.device; else \
		echo "Installing emjax and $(JAX) into .venv-device" && $(PYTHON) -m venv .venv-device && \
		.venv-device/bin/python -m pip install --quiet --editable . "$(JAX)" && \
		.venv-device/bin/python -m benchmarks.device; fi

clean:
	rm -rf site .venv-demo .venv-test .venv-lint .venv-bench .venv-device

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv --clear .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
