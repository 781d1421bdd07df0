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
    fit: "Fit", method: str, level: float, standard_errors: bool, clusters: UserData
) -> Summary:
    """Write the summary of a fit. The arguments are those of `Fit.summary`."""
    notes, facts = concerns(fit, not fit.converged), _facts(fit)
    if fit.converged and fit.n_agreed == 1 < len(fit.starts):
        notes.append(_REACHED_ONCE)
    notes += filter(None, [fit._caveat])
    estimates = Estimates(fit._fitted.model, fit._fitted.header, None, None, level)
    if standard_errors and (reason := fit._fitted.reason_for_no_errors()):
        notes.append(reason)
    elif standard_errors:
        estimates = fit._estimates(method, level, clusters)
        notes += filter(None, [describe_missing(estimates.errors or {})])
        if fit._fitted.survey:
            facts.append(["standard errors", f"design-based, from {fit._fitted.survey}"])
        elif method != "observed":
            kind = method if clusters is None else f"{method}, clustered"
            facts.append(["standard errors", kind])
    name = fit._fitted.model.describe()
    title = f"{name} fitted to {fit.n_observations:,.10g} observations"
    return report(title, [estimates.rows(fit._fitted.occupied)], facts, notes)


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
