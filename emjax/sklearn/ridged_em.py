"""scikit-learn's iteration on emjax's engine: EM with a ridge, until one step changes little."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from emjax.data.responsibilities import Responsibilities
from emjax.engine.algorithms.algorithm import Evaluation, Proposal, Task
from emjax.engine.algorithms.em import EM
from emjax.families.elliptical.quadratics import Moments
from emjax.families.flags import Flag
from emjax.families.gaussian import Gaussian
from emjax.models.model import M
from emjax.numerics.special import per_component
from emjax.parameters.prior import setting
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Scalar

LEAST_COUNT = 10 * float(np.finfo(float).eps)
"""scikit-learn gives each component so much of a row at the origin, so that none is empty."""


class Ridged(Gaussian):
    """A Gaussian whose variances have `ridge` added to them, and no floor besides."""

    ridge: Scalar = setting("reg_covar", least=0, default=0)

    def maximize(self, statistics: Moments, rows: Responsibilities, fixed: Fixed) -> Self:
        return self.of_rows(statistics)

    def of_rows(self, statistics: Moments) -> Self:
        """Give each component the mean of its rows, and their covariance with the ridge."""
        form, counts = self.form, statistics.count + LEAST_COUNT
        shift = (statistics.first - LEAST_COUNT * self.mean) / counts[:, None]
        squares = statistics.about(shift, form.metric).second
        pooled = form.pool(squares / per_component(counts, squares), counts)
        pooled += form.metric.from_diagonal(jnp.full_like(self.mean, self.ridge))
        covariance = form.estimate(pooled, counts, pooled, None)
        return self.updated({"mean": self.mean + shift, "covariance": covariance})

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return []


class UntilSmallChange(EM):
    """Plain EM that ends once a step changes the log-likelihood, either way, by under `change`."""

    always_ascends: ClassVar[bool] = False

    change: Scalar

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        return Proposal(start, True, None, jnp.array(False))

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        is_small = jnp.abs(evaluation.gain) < self.change
        return Proposal(evaluation.em_step(task), True, None, is_small)
