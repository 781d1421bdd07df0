"""Quantile residuals (Dunn & Smyth 1996), which are standard normal if the model is right."""

import numpy as np
import scipy
from jaxtyping import Float

from emjax.data.data import Data
from emjax.models.model import Model
from emjax.models.tails import predictive_tails


def quantile_residuals(model: Model, data: Data, seed: int) -> Float[np.ndarray, "rows columns"]:
    """Compute a residual for each cell of prepared data. One that was not observed has NaN."""
    below, up_to, from_on, above = (np.asarray(t, float) for t in predictive_tails(model, data))
    # A count or an interval has a range of probabilities, from which one is drawn.
    share = np.random.default_rng(seed).uniform(1e-12, 1, below.shape)
    first, second = np.log1p(-share), np.log(share)
    with np.errstate(invalid="ignore"):
        lower = np.logaddexp(first + below, second + up_to)
        upper = np.logaddexp(first + from_on, second + above)
        # The smaller tail holds the digits.
        signs = np.where(lower < upper, 1, -1)
        residuals = scipy.special.ndtri_exp(np.minimum(lower, upper)) * signs
    if data.weights is not None:
        residuals[np.asarray(data.weights) == 0] = np.nan
    return residuals
