"""Short names for the types that recur throughout the engine."""

from typing import Any, TypeVar

from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]
ByRow = Float[Array, " rows"]
ByComponent = Float[Array, "k rows"]
"""A number for each component and row, such as a log-density or a responsibility."""
Counts = Float[Array, " k"]
"""The weight of the rows that each component holds."""
Labels = Int[Array, " rows"]
"""The number of each row's component."""
Rows = Float[Array, "rows columns"]
"""Rows as users give and get them."""
Free = Float[Array, " free"]
"""A vector in free coordinates."""
UserData = Any
"""A user's rows or column, before they are read: an array, a list, a frame or a `Data`."""
Tree = TypeVar("Tree")
