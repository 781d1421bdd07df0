"""Short names for the arrays that moves are made from. All are on the host."""

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "rows features"]
ByPoint = Float[np.ndarray, " rows"]
"""A number for each row, such as its weight."""
Resp = Float[np.ndarray, "k rows"]
Labels = Int[np.ndarray, " rows"]
Partitions = Int[np.ndarray, "partitions rows"]
