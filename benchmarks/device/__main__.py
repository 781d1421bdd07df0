"""Check the main models on JAX's default device against stored answers, and time a few fits."""

import argparse
import sys

from benchmarks.device import report
from benchmarks.device.cases import CHECKS, TIMED  # Importing them starts no device.

parser = argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__)
parser.add_argument("--seconds", type=float, default=report.SECONDS_IN_ALL, help="the time allowed")
parser.add_argument("--store", action="store_true", help="write the answers anew, on the CPU")
options = parser.parse_args()
if options.store:
    from benchmarks.device.worker import store

    print(store())
    sys.exit()
sys.exit(report.run(list(CHECKS), list(TIMED), options.seconds))
