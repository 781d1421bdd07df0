"""What a parameter becomes when a response or a covariate `v` becomes `shift + scale * v`."""

import numpy as np


def _on_intercept(coef, amount):
    return coef + np.asarray(amount)[..., None] * (np.arange(coef.shape[-1]) == 0)


# Each of these takes one parameter, and the shift and scale of the response.


def location(value, shift, scale):
    return shift + scale * value


def spread(value, shift, scale):
    return scale * value


def variance(value, shift, scale):
    return scale**2 * value


def rate(value, shift, scale):
    return value / scale


def log_location(value, shift, scale):
    return value + np.log(scale)


def linear(coef, shift, scale):
    return _on_intercept(scale * coef, shift)


def log_linear(coef, shift, scale):
    return _on_intercept(coef, np.log(scale))


def one_lag(coef, shift, scale):
    return np.stack([scale * coef[..., 0] + shift * (1 - coef[..., 1]), coef[..., 1]], -1)


TAKE_A_SHIFT = {location, linear, one_lag}


# Each of these takes all the parameters, and the shift and scale of the one covariate.


def of_terms(values, shift, scale, name="coef"):
    slope = values[name][..., 1] / scale
    return {name: np.stack([values[name][..., 0] - shift * slope, slope], -1)}


def of_rates(values, shift, scale):
    coef = values["rate_coef"] / scale
    return {"rates": values["rates"] * np.exp(-shift * coef[..., 0]), "rate_coef": coef}


def of_thresholds(values, shift, scale):
    coef = values["coef"] / scale
    return {"coef": coef, "thresholds": values["thresholds"] + shift * coef}


def of_offset(values, shift, scale):
    coef = values["coef"] / scale
    return {"coef": coef, "offset": values["offset"] - shift * coef[:, 0]}


def of_random_slope(values, shift, scale):
    change = np.array([[1, -shift / scale], [0, 1 / scale]])
    covariance = change @ values["random_covariance"] @ change.T
    return of_terms(values, shift, scale) | {"random_covariance": covariance}
