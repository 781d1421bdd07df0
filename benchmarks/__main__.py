"""Run every benchmark, or those named on the command line. Keep the machine otherwise idle."""

import argparse

from benchmarks import (
    algorithms,
    coverage,
    gaussian,
    gradients,
    inference,
    latent_classes,
    many_fits,
    regressions,
    sequences,
    streams,
)
from benchmarks.harness import describe_machine

BENCHMARKS = {
    "gaussian": gaussian.main,
    "algorithms": algorithms.main,
    "regressions": regressions.main,
    "latent_classes": latent_classes.main,
    "gradients": gradients.main,
    "many_fits": many_fits.main,
    "inference": inference.main,
    "coverage": coverage.main,
    "streams": streams.main,
    "sequences": sequences.main,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of: {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"no benchmark named {', '.join(unknown)}")
print(describe_machine())
for name in names:
    BENCHMARKS[name]()
