"""Run every benchmark, or those named on the command line. Keep the machine otherwise idle."""

import argparse
import importlib
import os

from benchmarks.harness import describe_machine

DEFAULTS = "first_answers", "small_fits", "estimates", "large_data", "hard_problems", "search"
GAUSSIAN = "gaussian", "onedal", "gaussian_peers", "missing_cells", "algorithms", "streams"
OTHERS = "regressions", "latent_classes", "sequences", "gradients", "many_fits", "files"
MODELS = "random_effects", "quadrature", "panels", "state_space", "variational", "training"
_STUDIES = "applied", "censored", "latent", "panel", "quadrature"
COVERAGE = "coverage", *(f"{name}_coverage" for name in _STUDIES)
BENCHMARKS = *DEFAULTS, *GAUSSIAN, *OTHERS, *MODELS, "inference", *COVERAGE

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or BENCHMARKS
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"no benchmark named {', '.join(unknown)}")
os.environ["EMJAX_CACHE_DIR"] = ""  # So that every first call compiles.
print(describe_machine())
for name in names:
    importlib.import_module(f"benchmarks.{name}").main()
