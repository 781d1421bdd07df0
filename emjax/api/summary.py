"""The words in which a fit is reported."""

from typing import TYPE_CHECKING

from emjax.inference.errors import describe_missing
from emjax.inference.estimates import Estimates
from emjax.inference.tables import Summary, report
from emjax.parameters.prior import has_prior
from emjax.runtime.aliases import UserData

if TYPE_CHECKING:
    from emjax.api.result import Fit


_REACHED_ONCE = (
    "Only one start reached this maximum, so there may be a higher one. Raise restarts, which "
    "deepens the search too; or use fewer components, which the data determine better."
)


def of_fit(
    fit: "Fit", errors: tuple[str, UserData] | None, level: float, exponentiate: bool
) -> Summary:
    """Write the summary of a fit. `errors` has the method and the clusters of any errors."""
    notes, facts = concerns(fit, not fit.converged), _facts(fit)
    if fit.converged and fit.n_agreed == 1 < len(fit.starts):
        notes.append(_REACHED_ONCE)
    notes += filter(None, [fit._caveat])
    estimates = Estimates(
        fit._fitted.model, fit._fitted.header, None, None, level, None, exponentiate
    )
    if errors and (reason := fit._fitted.reason_for_no_errors()):
        notes.append(reason)
    elif errors:
        method, clusters = errors
        estimates = fit._estimates(method, level, clusters, exponentiate)
        notes += filter(None, [describe_missing(estimates.errors or {})])
        if fit._fitted.survey:
            facts.append(["standard errors", f"design-based, from {fit._fitted.survey}"])
        elif method != "observed":
            kind = method if clusters is None else f"{method}, clustered"
            facts.append(["standard errors", kind])
    name = fit._fitted.model.describe()
    title = f"{name} fitted to {fit.n_observations:,.10g} observations"
    if has_subjects(fit):
        title += f" in {fit.n_units:,.10g} {fit._fitted.unit}s"
    return report(title, [estimates.rows(fit._fitted.occupied)], facts, notes)


def has_subjects(fit: "Fit") -> bool:
    """Say whether a fit's rows lie in several groups or sequences, which BIC can count instead."""
    return fit._fitted.unit != "row" and fit.n_units > 1


def criterion_title(fit: "Fit", criterion: str) -> str:
    """Spell the name of a criterion for a heading."""
    return f"BIC by {fit._fitted.unit}s" if criterion == "bic_units" else criterion.upper()


def log_likelihood(fit: "Fit") -> str:
    """Write a fit's log-likelihood."""
    has_likelihood = fit._fitted.model.traits.has_likelihood
    return f"{fit.log_likelihood:.3f}" if has_likelihood else "not available"


def _facts(fit: "Fit") -> list[list[str]]:
    has_likelihood = fit._fitted.model.traits.has_likelihood
    is_whole = fit._fitted.model.traits.has_unit_terms
    facts = [["log-likelihood" if is_whole else "restricted log-likelihood", log_likelihood(fit)]]
    if (occupied := fit._fitted.occupied) is not None:
        facts.append(["evidence bound", f"{fit.trace[-1]:.3f}"])
        facts.append(["components in use", f"{len(occupied)} of {fit._fitted.model.n_latent}"])
    else:
        if has_likelihood and has_prior(fit._fitted.model):
            facts.append(["with log-prior", f"{fit.trace[-1]:.3f}"])
        facts.append(["free parameters", str(fit.n_parameters)])
    if has_likelihood and occupied is None:
        facts.append(["AIC, BIC, ICL", f"{fit.aic:.2f}, {fit.bic:.2f}, {fit.icl:.2f}"])
        if has_subjects(fit):
            facts.append([criterion_title(fit, "bic_units"), f"{fit.bic_units:.2f}"])
    noun = "iteration" if fit.n_iter == 1 else "iterations"
    facts.append(["status", f"{fit.status} after {fit.n_iter} {noun}"])
    if fit.n_missing:
        facts.append(["missing cells", f"{fit.n_missing:,}"])
    if fit._n_censored:
        facts.append(["censored cells", f"{fit._n_censored:,}"])
    if fit.n_left_out:
        facts.append(["rows left out", f"{fit.n_left_out:,}, for missing values"])
    if len(fit.starts) > 1:
        agreement = f"{fit.n_agreed} of {len(fit.starts)} agreed on this maximum"
        facts.append(["starts", f"{agreement} ({fit.starts.count_by_status()})"])
    if sampled := fit.starts.describe_sample():
        facts.append(["starts on a sample", sampled])
    if fit.n_moves:
        facts.append(["moves that gained", str(fit.n_moves)])
    return facts


def concerns(fit: "Fit", with_advice: bool) -> list[str]:
    """List what a reader must know before using the estimates, as one note or none."""
    advice = [fit.status.advice] if with_advice else []
    sentences = [*fit._fitted.findings(fit.model.columns), *advice]
    return [" ".join(sentences)] if sentences else []
