"""The result of `fit`."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from emjax.api import summary
from emjax.api.outcomes import Outcomes
from emjax.families.fittable import F
from emjax.families.status import Status
from emjax.inference import derived
from emjax.inference.bootstrap import Bootstrap, bootstrap
from emjax.inference.covariance import Covariance
from emjax.inference.derived import Derived
from emjax.inference.diagnostics import Diagnostics, diagnose, quantile_residuals
from emjax.inference.errors import METHODS, warn_of_missing
from emjax.inference.estimates import Estimates, Intervals, read_level, wald_intervals
from emjax.inference.fitted import Fitted, Saved
from emjax.inference.imputation import imputations
from emjax.inference.missing_information import MissingInformation, missing_information
from emjax.inference.profile import profile_intervals, profile_likelihood
from emjax.models.checks import shaped
from emjax.models.fixing import as_spelt
from emjax.models.model import Model, as_model
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of, whole_number
from emjax.runtime.refusals import RefusalError


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[F]):
    """A fitted model and how it was reached. `emjax.fit` makes it.

    Attributes:
        model: The fitted model.
        log_likelihood: The log-likelihood of `model`, with every constant; NaN if it defines none.
        status: How the winning start ended.
        n_iter: The iterations that the winning start made.
        trace: The winner's log-likelihood, plus any log-prior, at the start and after each
            iteration, of shape `(n_iter + 1,)`. Under `Variational` it is the evidence bound.
        traces: The trace of every start. For one that ended on a sample, it is an estimate.
        start: The winner's starting values.
        starts: How each start ended: records of `init`, `status`, `log_likelihood` and `n_iter`.
            On large data most end on a sample, whose size is their `sample_rows`.
        n_agreed: How many starts reached the same maximum, the winner included.
        n_moves: How often a move of the search improved the winner. Its `start`, `trace` and
            `n_iter` are those of its last run, which is always on all the rows.
        n_missing: The number of missing cells.
        n_left_out: The number of rows that `Data.from_formula` left out, for a missing covariate.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.Poisson(), [2, 3, 5, 6])
        >>> fit.converged, fit.n_parameters, round(fit.log_likelihood, 2)
        (True, 1, -7.67)
    """

    model: F
    log_likelihood: float
    status: Status
    n_iter: int
    trace: Float[np.ndarray, " n_iter+1"]
    traces: tuple[np.ndarray, ...]
    start: F
    starts: Outcomes
    n_agreed: int
    n_moves: int
    n_missing: int
    _fitted: Fitted | Saved
    _caveat: str | None = None
    """A doubt about the data, which the summary repeats."""
    n_left_out: int = 0
    _n_censored: int = 0

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self._fitted.n_parameters

    @property
    def fixed(self) -> tuple[str, ...]:
        """The names of the parameters and entries that were held."""
        return as_spelt(self._fitted.fixed, self._fitted.model, self._fitted.header)

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met at a regular maximum."""
        return self.status == Status.CONVERGED

    @property
    def n_observations(self) -> float:
        """The number of rows, or the sum of their weights."""
        return self._fitted.n_observations

    @property
    def n_units(self) -> float:
        """The number of subjects: groups or sequences if there are any, and otherwise rows."""
        if (count := self._fitted.n_units) is None:
            raise RefusalError(
                "this fit was saved without its number of subjects; "
                "emjax.fit(fit.model, data, fixed=fit.fixed) gives a fit that has it"
            )
        return count

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better."""
        return 2 * self.n_parameters + self._deviance()

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. Lower is better."""
        return math.log(self.n_observations) * self.n_parameters + self._deviance()

    @property
    def bic_units(self) -> float:
        """BIC by `n_units`, as in lcmm and Mplus. It has no penalty if there is one sequence."""
        return math.log(self.n_units) * self.n_parameters + self._deviance()

    @property
    def sabic(self) -> float:
        """BIC with Sclove's (1987) adjusted sample size, `(n + 2) / 24`. Lower is better."""
        return math.log((self.n_observations + 2) / 24) * self.n_parameters + self._deviance()

    @property
    def caic(self) -> float:
        """Bozdogan's (1987) consistent AIC: BIC plus the number of parameters. Lower is better."""
        return self.bic + self.n_parameters

    @property
    def icl(self) -> float:
        """BIC plus a penalty for the uncertainty of each row's label. Lower is better."""
        return self.bic - 2 * self._fitted.log_certainty

    def standard_errors(
        self, method: str = "observed", *, clusters: UserData = None
    ) -> dict[str, np.ndarray]:
        """Compute the standard errors of the estimates.

        Args:
            method: "observed" (the Hessian), "louis" (Louis 1982), "outer_product" (of the rows'
                scores) or "sandwich", which stays right where the model is wrong. For a survey,
                they are design-based: a sandwich that allows for weights, strata and clusters.
            clusters: For the last two methods: a name for each row, the same for rows that may
                depend on one another; or for an HMM, "sequence".

        Returns:
            Arrays with the keys and shapes of the parameters. A fixed parameter has 0. One on a
            boundary or not identified has NaN, with a warning.
        """
        errors = self._fitted.errors(method, clusters)
        warn_of_missing(errors)
        return {name: np.array(values) for name, values in errors.items()}

    def covariance(self, method: str = "observed", *, clusters: UserData = None) -> Covariance:
        """Compute the covariance matrix of the estimates.

        Args:
            method: How the errors are found, as for `standard_errors`.
            clusters: Which rows may depend on one another, as for `standard_errors`.

        Returns:
            The `names` of the distinct entries, and their `matrix`, of shape `(entries, entries)`.
        """
        warn_of_missing(self._fitted.errors(method, clusters))
        return self._fitted.covariance(method, clusters)

    def intervals(
        self,
        method: str = "observed",
        *,
        level: float = 0.95,
        names: str | Iterable[str] | None = None,
        clusters: UserData = None,
    ) -> Intervals:
        """Compute confidence intervals.

        Args:
            method: A method of `standard_errors`, for Wald intervals; or "profile".
            level: The coverage of the intervals.
            names: The parameters wanted. By default, all.
            clusters: Which rows may depend on one another, as for `standard_errors`.

        Returns:
            For each parameter, an array of its shape with a last axis for the two ends.
        """
        known = self._fitted.model.parameter_names()
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        names = [one_of("a name in names", name, known) for name in names]
        is_profile = one_of("method", method, (*METHODS, "profile")) == "profile"
        if is_profile and clusters is not None:
            raise RefusalError(
                "profile intervals cannot allow for clusters; leave clusters out, "
                "or use method='sandwich' for Wald intervals"
            )
        errors = self._fitted.errors("observed" if is_profile else method, clusters)
        warn_of_missing({name: errors[name] for name in names})
        if is_profile:
            return profile_intervals(self._fitted.live().differentiable, names, level)
        intervals = wald_intervals(self._fitted.model, errors, level, self._fitted.df)
        return {name: intervals[name] for name in names}

    def delta(
        self,
        function: Callable[[F], PyTree],
        method: str = "observed",
        *,
        level: float = 0.95,
        clusters: UserData = None,
        scale: str = "identity",
    ) -> Derived:
        """Estimate a function of the model, with errors and Wald intervals by the delta method.

        Args:
            function: A JAX function that takes a model.
            method: How the errors are found, as for `standard_errors`.
            level: The coverage of the intervals.
            clusters: Which rows may depend on one another, as for `standard_errors`.
            scale: The scale on which the intervals are symmetric: "identity"; "log", which keeps
                those of a duration or a rate above zero; or "logit", for a probability.

        Returns:
            The `estimate`, `standard_error`, `low` and `high`, each in the shape of the function's
            value, and the `covariance` of the flattened value. It prints as a table.
        """
        fitted, names = self._fitted.live().differentiable, self.model._names
        inverse = fitted.inverse_information(method, clusters)[0]

        def of_model(model: Model) -> PyTree:
            return function(model.named(names).presented())

        return derived.delta(fitted, inverse, of_model, level, scale)

    def missing_information(self) -> MissingInformation:
        """Measure how much of the complete-data information is missing.

        Returns:
            Plain EM's `rate` of convergence, and the missing `fractions`, with the keys and shapes
            of the parameters.
        """
        warn_of_missing(self._fitted.errors("observed", None))
        return missing_information(self._fitted.live().differentiable)

    def profile(
        self, name: str, values: Sequence[ArrayLike | Sequence]
    ) -> Float[np.ndarray, " values"]:
        """Maximise the likelihood with one parameter held at each of some values.

        Each maximisation starts from the fitted model, and uses the fit's algorithm.

        Args:
            name: The parameter to hold.
            values: The values at which to hold it, each a value of the whole parameter.

        Returns:
            The maxima of the log-likelihood plus any log-prior, of shape `(len(values),)`.
        """
        one_of("name", name, self._fitted.model.parameter_names())
        models = (as_model(self.model.with_parameters({name: value})) for value in values)
        starts = [shaped(model, self._fitted.header) for model in models]
        return profile_likelihood(self._fitted.live(), starts, name)

    def bootstrap(
        self,
        replicates: int = 999,
        *,
        kind: str = "nonparametric",
        seed: int = 0,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit the model to replicates of the data, in batches, each from this estimate.

        Each refit may make as many iterations as the fit's `max_iter`.

        Args:
            replicates: How many data sets to draw.
            kind: "nonparametric" resamples rows, or whole groups or sequences, or a survey's
                clusters within its strata. "parametric" draws from the fitted model, with the same
                covariates and the same cells missing.
            seed: The same seed gives the same replicates.
            progress: Whether to show a bar, as for `fit`.

        Returns:
            The replicates' `parameters`, with methods for standard errors and intervals.
        """
        return bootstrap(self._fitted.live(), replicates, kind, seed, progress)

    def imputations(
        self, count: int = 20, *, seed: int = 0, progress: bool | None = None
    ) -> list[UserData]:
        """Complete the data several times, by draws that carry the parameters' uncertainty too.

        Fit any model to each table, and combine the fits with `emjax.pool`. The cells must be
        missing at random, and this model must hold every relation that the other will estimate.

        Args:
            count: How many tables to draw.
            seed: The same seed gives the same tables.
            progress: Whether to show a bar, as for `fit`.

        Returns:
            Tables of the kind that `fit` was given: frames, arrays or `Data`. A row with a whole
            weight is repeated, since each of its copies has its own values.
        """
        return imputations(self._fitted.live(), count, seed, progress)

    def diagnostics(self, *, visit: int | None = None) -> Diagnostics:
        """Measure how clearly the fit classifies, and how well it reproduces categorical items.

        Args:
            visit: For an HMM, the one step of each sequence to judge: 0 for the first, and -1 for
                the last. By default all the steps are pooled.

        Returns:
            A report, with `entropy`, `sizes` and `classification`; and for categorical items
            `g_squared`, `chi_squared`, `df` and `bivariate_residuals`.
        """
        criteria = {"AIC": self.aic, "BIC": self.bic, "SABIC": self.sabic, "CAIC": self.caic}
        return diagnose(self._fitted.live(), criteria, visit)

    def residuals(self, *, seed: int = 0) -> Float[np.ndarray, "rows ..."]:
        """Compute quantile residuals (Dunn & Smyth 1996): standard normal if the model is right.

        Each column is judged by its own distribution; in an HMM, given the steps before. In a
        mixed model it is judged given its group: a normal response has the studentised residual
        from the group's own curve, and any other is taken at a draw of the group's effects.

        Args:
            seed: A count or a censored value has a range of residuals, from which one is drawn.

        Returns:
            Shape `(rows,)` for one column, and otherwise `(rows, columns)`. A cell that is
            missing, or has no weight, has NaN.
        """
        fitted = self._fitted.live()
        found = quantile_residuals(fitted.model, fitted.rows(), whole_number("seed", seed, 0))
        if fitted.kept is not None:
            found = np.where(fitted.kept[:, None], found[fitted.kept.cumsum() - 1], np.nan)
        found = fitted.source.in_given_order(found)
        return found[:, 0] if found.shape[1] == 1 else found

    def summary(
        self,
        method: str = "observed",
        *,
        level: float = 0.95,
        standard_errors: bool = True,
        clusters: UserData = None,
        exponentiate: bool = False,
    ) -> str:
        """Report the fit's criteria, starts, estimates and intervals, and test its coefficients.

        Args:
            method: How the errors are found, as for `standard_errors`.
            level: The coverage of the intervals.
            standard_errors: False leaves out errors and intervals, which take the time.
            clusters: Which rows may depend on one another, as for `standard_errors`.
            exponentiate: Whether to show the coefficients under a log, logit or cloglog link as
                odds, rate or time ratios. Their errors are then the delta method's.

        Returns:
            Text, which a notebook shows as tables.
        """
        errors = (method, clusters) if standard_errors else None
        return summary.of_fit(self, errors, read_level(level), exponentiate)

    def to_frame(
        self,
        library: str = "pandas",
        *,
        method: str = "observed",
        level: float = 0.95,
        clusters: UserData = None,
        exponentiate: bool = False,
    ) -> UserData:
        """Tabulate the estimates with their standard errors and Wald intervals.

        Args:
            library: "pandas" or "polars".
            method: How the errors are found, as for `standard_errors`.
            level: The coverage of the intervals.
            clusters: Which rows may depend on one another, as for `standard_errors`.
            exponentiate: Whether to give ratios, as in `summary`. A column "is_ratio" marks them.

        Returns:
            A frame with a row for each distinct entry, and the columns "name", "parameter",
            "estimate", "standard_error", "low" and "high". A model with coefficients also has
            "z" and "p_value", and one whose components have names has "component".
        """
        estimates = self._estimates(method, level, clusters, exponentiate)
        warn_of_missing(estimates.errors or {})
        return estimates.to_frame(library)

    def __repr__(self) -> str:
        name = self._fitted.model.describe()
        return f"<Fit of {name}: log-likelihood {summary.log_likelihood(self)}, {self.status}>"

    def __str__(self) -> str:
        """Give the summary, without the errors, which would take time."""
        return str(self.summary(standard_errors=False))

    def _repr_html_(self) -> str:
        return summary.of_fit(self, None, 0.95, False)._repr_html_()

    def _estimates(
        self, method: str, level: float, clusters: UserData, exponentiate: bool
    ) -> Estimates:
        model, header, df = self._fitted.model, self._fitted.header, self._fitted.df
        errors = self._fitted.errors(method, clusters)
        intervals = wald_intervals(model, errors, level, df)
        return Estimates(model, header, errors, intervals, level, df, exponentiate)

    def _deviance(self) -> float:
        if not self._fitted.model.traits.has_likelihood:
            name = self._fitted.model.describe()
            raise TypeError(f"{name} defines no log_density, so it has no criteria")
        return -2 * self.log_likelihood


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. At a prompt, `sys.last_value.fit` finds the best fit so far.

    Args:
        fit: The fit to hold.

    Attributes:
        fit: The best start as far as it had come.

    Examples:
        >>> import emjax as em
        >>> try:
        ...     fit = em.fit(em.Poisson(), [2, 3, 5, 6])
        ... except em.FitInterrupted as interruption:
        ...     fit = interruption.fit
    """

    def __init__(self, fit: Fit):
        super().__init__(f"the best so far is in this exception's `fit`: {fit!r}")
        self.fit = fit
