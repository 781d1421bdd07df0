"""One cell of the table of laws: a model with a feature, a start, and data drawn from the model."""

from functools import cache
from typing import NamedTuple

import numpy as np

import emjax as em
from emjax.execution.shards.processes import Processes
from emjax.execution.shards.scan import Scan
from emjax.models.hmm.seen_states import SeenStates
from emjax.models.model import as_model
from emjax.models.problem import validate
from emjax.parameters.constraints import Simplex
from emjax.parameters.entries import entries
from emjax.parameters.zeros import given_zeros
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace
from tests.laws import units
from tests.laws.features import FEATURES, NoMeaningError
from tests.laws.models import MODELS, Subject
from tests.laws.rows import N_ROWS, Rows, units_of


class Cell(NamedTuple):
    subject: Subject
    truth: dict
    options: dict
    """The keywords that the model is built with."""
    fixed: tuple = ()
    rows: Rows | None = None
    classes: np.ndarray | None = None
    """The component or state that each row was drawn from."""

    @property
    def blank(self):
        return self.subject.build(**self.options)

    @property
    def start(self):
        return self.blank.with_parameters(self.truth)

    @property
    def bound(self):
        """The start, with whatever it takes from the data."""
        return validate(self.start, self.rows.data()).model

    def entries(self):
        """List the single numbers of the model, which an autoregression's lags add to."""
        problem = validate(self.start, self.rows.data())
        header = replace(problem.data, names=problem.prepared_names).header()
        return list(entries(problem.model, header))

    @property
    def has_classes(self):
        return isinstance(self.blank, em.Mixture | em.HMM)

    @property
    def sees_states(self):
        return isinstance(getattr(self.blank, "family", None), em.MarkovChain | SeenStates)

    @property
    def classifies_units(self):
        """Whether all the rows of a group or a sequence have one class."""
        return self.rows.kind != "row" and not isinstance(self.blank, em.HMM)

    @property
    def gives_zeros(self):
        return bool(given_zeros(self.bound)) or not np.all(self.truth.get("transition", 1))

    def is_simplex(self, name):
        return isinstance(self.bound.constraints(None)[name].of_one_state(), Simplex)

    def having(self, **columns):
        return self.on(self.rows.having(**columns))

    def on(self, rows):
        return self._replace(rows=rows)

    def built(self, truth=None, **options):
        return self._replace(truth=truth or self.truth, options=self.options | options)

    def in_units(self, kind):
        return self.on(self.rows._replace(kind=kind, units=units_of(kind)))

    def drawn(self, kind):
        """Draw rows from the truth, in units of this kind."""
        generator, members = np.random.default_rng(0), units_of(kind, self.subject.sizes)
        every = {
            "x": generator.normal(size=(N_ROWS, 1)),
            "offset": generator.uniform(-0.3, 0.3, N_ROWS),
            "trials": generator.integers(10, 40, N_ROWS),
            "initial_x": generator.normal(size=(N_ROWS, 1)),
            "time": generator.uniform(0.2, 2, N_ROWS).cumsum(),
        }
        rows = Rows(kind, members, {name: every[name] for name in self.subject.reads})
        if self.has_classes or kind == "sequence":
            size = {} if kind == "sequence" else {"n": N_ROWS}
            y, classes = self.start.simulate(0, **size, **rows.arguments())
        else:
            y, classes = self.start.sample(0, N_ROWS, **rows.arguments()), None
        return self._replace(rows=rows.having(y=np.array(y, float)), classes=np.asarray(classes))

    # Other origins and scales

    def moves(self):
        """List the shift and scale of the response, and of the covariates, for each trial."""
        rules = set(self.subject.units.values())
        shift, has_covariates = 1e7 * bool(rules & units.TAKE_A_SHIFT), self._covariates()
        # A rate at covariates of zero must stay within the range of floats.
        trials = [((shift, 1), (300 if "rate_coef" in self.truth else self.subject.far, 1))]
        trials += [((0, scale if rules else 1), (0, 1 / scale)) for scale in (1e6, 1e-6)]
        return trials if rules or has_covariates else []

    def _covariates(self):
        names = ["gate_x", "initial_x", *["x"] * bool(self.subject.covariates)]
        return [name for name in names if name in self.rows.columns]

    def moved(self, of_y, of_x):
        """Change the origin and scale of the data, and of the start to match."""
        columns = {name: of_x[0] + of_x[1] * self.rows.columns[name] for name in self._covariates()}
        for name in {"y", "above", "errors"} & self.rows.columns.keys():
            own, continuous = self.rows.columns[name].copy(), self.subject.continuous
            own[:, continuous] = of_y[0] * (name != "errors") + of_y[1] * own[:, continuous]
            columns[name] = own
        return self.having(**columns).built(self.follow(self.truth, of_y, of_x))

    def follow(self, values, of_y, of_x):
        """Give the parameters that describe the moved data as `values` do the first."""
        values = {name: np.asarray(value, float) for name, value in values.items()}
        values |= {name: rule(values[name], *of_y) for name, rule in self.subject.units.items()}
        if "x" in self._covariates():
            values |= self.subject.covariates(values, *of_x)
        for name in {"gate", "initial_gate"} & values.keys():
            values |= units.of_terms(values, *of_x, name)
        return values | (units.of_rates(values, *of_x) if "rate_coef" in values else {})

    def log_jacobian(self, scale):
        """Give what scaling the response adds to the log-likelihood: a term for each density."""
        columns = self.rows.columns
        is_density = ~np.isnan(columns["y"]) & ~columns.get("censored", np.False_)
        counts = is_density[:, self.subject.continuous].sum(1)
        if lags := self.bound.own_lags():  # An autoregression takes some steps as given.
            is_seen, rows = is_density.any(1), np.arange(len(counts))
            begun = rows - np.searchsorted(self.rows.units, self.rows.units) >= lags.order
            counts *= begun & np.all([np.roll(is_seen, i + 1) for i in range(lags.order)], 0)
        return -np.log(scale) * counts @ self.row_weights()

    def row_weights(self):
        """Give how often each row counts, as the manual defines that."""
        if (weights := self.rows.columns.get("sampling_weights")) is None:
            return self.rows.columns.get("weights", np.ones(len(self.rows.units)))
        return weights / weights.mean()


@cache
def _plain(model):
    subject = MODELS[model]
    return Cell(subject, subject.truth, {}).drawn(subject.unit)


@cache
def cell_of(model, feature):
    """Give a cell; or the error by which emjax refuses it; or None if it has no meaning."""
    try:
        cell = FEATURES[feature].change(_plain(model))
    except NoMeaningError:
        return None
    try:
        problem = validate(cell.start, cell.rows.data(), cell.fixed)
        problem.model.check_estimable(problem.data, problem.fixed)
    except (RefusalError, TypeError) as refusal:
        return refusal
    return cell


def streams(cell):
    """Say whether a cell can be fitted in shards. If not, the refusal must say so."""
    try:
        Scan(as_model(cell.start), em.Stream([cell.rows.data()]), cell.fixed, 0, Processes())
    except (RefusalError, TypeError) as refusal:
        if "stream" not in str(refusal):
            raise
        return False
    return True
