"""Simulated Gaussian mixtures, in the shapes that stress different parts of the engine."""

from typing import NamedTuple

import numpy as np


class Workload(NamedTuple):
    rows: int
    columns: int
    components: int
    starts: int
    iterations: int
    """How many are timed."""

    def simulate(self) -> np.ndarray:
        """Overlapping clusters, each with its own random correlations."""
        generator = np.random.default_rng(0)
        d, k = self.columns, self.components
        centres = generator.normal(size=(k, d))
        labels = generator.integers(k, size=self.rows)
        shapes = np.eye(d) / 2 + generator.normal(size=(k, d, d)) / np.sqrt(d)
        y = generator.normal(size=(self.rows, d))
        for label, (centre, shape) in enumerate(zip(centres, shapes)):
            members = labels == label
            y[members] = y[members] @ shape + centre
        return y


WORKLOADS = {
    "large": Workload(102_400, 16, 16, 1, 16),
    "restarts": Workload(20_480, 8, 8, 32, 20),
    "tall": Workload(1_024_000, 2, 5, 1, 10),
    "wide": Workload(20_480, 64, 16, 1, 10),
    "tiny": Workload(256, 4, 3, 256, 100),
}

TEN_MILLION = Workload(10_000_000, 8, 16, 32, 2)
