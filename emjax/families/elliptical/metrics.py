"""A stack of covariances, dense or diagonal, behind one set of operations."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from emjax.numerics.linalg import diagonal, diagonal_matrix, factorize, matmul, outer
from emjax.numerics.special import HALF_LOG_TWO_PI

ByColumn = Float[Array, "k d"]
Vectors = Float[Array, "k d rows"]
Matrices = Float[Array, "k d d"] | Float[Array, "k d"]
"""One symmetric matrix to a component; a diagonal one is stored as its diagonal."""


class Conditional(NamedTuple):
    """The distribution of each row's missing cells given its observed ones."""

    deviations: Vectors
    """The rows' deviations from each mean, with their expectations in the missing cells."""
    covariance: Float[Array, "k #rows ..."]
    log_determinant: Float[Array, "k #rows"]


class Metric(ABC):
    """Factorised covariances. The static methods work on any matrices stored the same way."""

    covariance: Matrices
    precision: Matrices
    pivots: ByColumn
    """Each column's variance given the columns before it; NaN if not positive definite."""

    @abstractmethod
    def __init__(self, covariance: Matrices): ...

    @abstractmethod
    def whiten(self, vectors: Vectors) -> Vectors:
        """Multiply vectors by the inverse of a square root of each covariance."""

    @abstractmethod
    def colour(self, vectors: Vectors) -> Vectors:
        """Multiply vectors by a square root of each covariance, which undoes `whiten`."""

    @abstractmethod
    def condition(self, deviations: Vectors, missing: Bool[Array, "d #rows"]) -> Conditional:
        """Condition the missing cells on the observed. `deviations` is zero where missing.

        If `missing` has just one row, that serves for all.
        """

    @staticmethod
    @abstractmethod
    def diagonal(matrices: Matrices) -> ByColumn:
        """Return the diagonal of each matrix."""

    @staticmethod
    @abstractmethod
    def from_diagonal(entries: ByColumn) -> Matrices:
        """Build diagonal matrices with these entries."""

    @staticmethod
    @abstractmethod
    def outer(a: ByColumn, b: ByColumn) -> Matrices:
        """Return the outer product of each component's two vectors."""

    @staticmethod
    @abstractmethod
    def sum_of_outers(a: Vectors, b: Vectors) -> Matrices:
        """Add up the symmetrised outer products of `a` and `b` over the rows."""

    @staticmethod
    @abstractmethod
    def times(matrices: Matrices, vectors: ByColumn) -> ByColumn:
        """Multiply each component's vector by its matrix."""

    def squared_lengths(self, vectors: Vectors) -> Float[Array, "k rows"]:
        """Compute the squared Mahalanobis length of each vector."""
        return (self.whiten(vectors) ** 2).sum(1)

    def normal_log_densities(self, deviations: Vectors) -> Float[Array, "k rows"]:
        """Compute the normal log-density of each row's deviation from each component's mean."""
        squares = self.squared_lengths(deviations) + self.log_determinant[:, None]
        return -squares / 2 - deviations.shape[1] * HALF_LOG_TWO_PI

    @property
    def log_determinant(self) -> Float[Array, " k"]:
        """The log-determinant of each covariance."""
        return jnp.log(self.pivots).sum(-1)

    def relative_size(self, variances: ByColumn) -> Float[Array, " k"]:
        """Return the trace of each precision matrix times a diagonal matrix of `variances`."""
        return (self.diagonal(self.precision) * variances).sum(-1)


class Dense(Metric):
    """Full covariance matrices, with their Cholesky factors."""

    def __init__(self, covariance: Float[Array, "k d d"]):
        self.covariance = covariance
        self.factor, self.whitener = factorize(covariance)
        self.pivots = diagonal(self.factor) ** 2
        self.precision = matmul(self.whitener.mT, self.whitener)

    def whiten(self, vectors: Vectors) -> Vectors:
        return self.whitener @ vectors

    def colour(self, vectors: Vectors) -> Vectors:
        return self.factor @ vectors

    def condition(self, deviations: Vectors, missing: Bool[Array, "d #rows"]) -> Conditional:
        # The missing cells' precision is a block of the whole; ones pad it to a common size.
        both = missing.T[:, :, None] & missing.T[:, None, :]
        identity = jnp.eye(len(missing), dtype=deviations.dtype)
        factor, whitener = factorize(jnp.where(both, self.precision[:, None], identity))
        covariance: Any = jnp.where(both, (whitener[..., None] * whitener[..., None, :]).sum(-3), 0)
        if missing.shape[1] == 1:
            pull = covariance[:, 0] @ self.precision @ deviations
        else:
            pull = self.times(covariance, (self.precision @ deviations).mT).mT
        return Conditional(deviations - pull, covariance, -2 * jnp.log(diagonal(factor)).sum(-1))

    diagonal = staticmethod(diagonal)
    from_diagonal = staticmethod(diagonal_matrix)
    outer = staticmethod(outer)

    @staticmethod
    def sum_of_outers(a: Vectors, b: Vectors) -> Matrices:
        products = a @ b.mT
        return (products + products.mT) / 2

    @staticmethod
    def times(matrices: Matrices, vectors: ByColumn) -> ByColumn:
        return (matrices * vectors[..., None, :]).sum(-1)


class Diagonal(Metric):
    """Diagonal covariance matrices, stored as their diagonals."""

    def __init__(self, covariance: ByColumn):
        self.covariance = self.pivots = covariance
        self.precision = 1 / covariance

    def whiten(self, vectors: Vectors) -> Vectors:
        return vectors * (self.covariance**-0.5)[..., None]

    def squared_lengths(self, vectors: Vectors) -> Float[Array, "k rows"]:
        if vectors.shape[-1] > 1:
            return super().squared_lengths(vectors)
        # One row, as under `vmap` over rows, would not repay the roots.
        return _square_over(vectors[..., 0], self.covariance).sum(1, keepdims=True)

    def colour(self, vectors: Vectors) -> Vectors:
        return vectors * jnp.sqrt(self.covariance)[..., None]

    def condition(self, deviations: Vectors, missing: Bool[Array, "d #rows"]) -> Conditional:
        mask = missing.astype(deviations.dtype)
        variances = self.covariance[:, None] * mask.T
        return Conditional(deviations, variances, jnp.log(self.covariance) @ mask)

    @staticmethod
    def diagonal(matrices: Matrices) -> ByColumn:
        return matrices

    @staticmethod
    def from_diagonal(entries: ByColumn) -> Matrices:
        return entries

    @staticmethod
    def outer(a: ByColumn, b: ByColumn) -> Matrices:
        return a * b

    @staticmethod
    def sum_of_outers(a: Vectors, b: Vectors) -> Matrices:
        return (a * b).sum(-1)

    @staticmethod
    def times(matrices: Matrices, vectors: ByColumn) -> ByColumn:
        return matrices * vectors


@jax.custom_jvp
def _square_over(deviation: ByColumn, variance: ByColumn) -> ByColumn:
    return deviation * (deviation / variance)


@_square_over.defjvp
def _square_over_jvp(primals: tuple, tangents: tuple) -> tuple[ByColumn, ByColumn]:
    """Differentiate with one division, and without squaring a variance, which could underflow."""
    quotient = primals[0] / primals[1]
    return _square_over(*primals), quotient * (2 * tangents[0] - quotient * tangents[1])
