"""Pictures of fits, by Matplotlib. Each returns its axes or figure, for you to show or save.

`data` may be left out: a fit then shows the rows that it was fitted to.
"""

import importlib.util

if importlib.util.find_spec("matplotlib") is None:
    raise ModuleNotFoundError("plots need Matplotlib: pip install matplotlib")

from emjax.plot.choice import overview
from emjax.plot.classes import profiles, residuals
from emjax.plot.components import density, pairs
from emjax.plot.lifetimes import survival
from emjax.plot.panels import panel
from emjax.plot.regressions import regression
from emjax.plot.results import criteria, estimates, traces
from emjax.plot.series import states
from emjax.plot.traits import items

__all__ = [
    "criteria",
    "density",
    "estimates",
    "items",
    "overview",
    "pairs",
    "panel",
    "profiles",
    "regression",
    "residuals",
    "states",
    "survival",
    "traces",
]
