"""The covariance structures by name.

mclust's three letters say whether volume, shape and orientation are Equal across components,
Variable, or the Identity.
"""

from emjax.families.elliptical.orientations import CommonAxes, OwnAxes
from emjax.families.elliptical.structures import DIAG, FULL, Structure
from emjax.families.elliptical.volumes import EqualShape, EqualVolume

_TIED, _TIED_DIAG = Structure(2, is_shared=True), Structure(1, is_shared=True)
_SPHERICAL = Structure(0)

STRUCTURES: dict[str, Structure] = {
    "full": FULL,
    "tied": _TIED,
    "diag": DIAG,
    "spherical": _SPHERICAL,
    "EII": Structure(0, is_shared=True),
    "VII": _SPHERICAL,
    "EEI": _TIED_DIAG,
    "VEI": EqualShape(DIAG),
    "EVI": EqualVolume(DIAG),
    "VVI": DIAG,
    "EEE": _TIED,
    "VEE": EqualShape(FULL),
    "EVE": CommonAxes(EqualVolume(DIAG)),
    "VVE": CommonAxes(DIAG),
    "EEV": OwnAxes(_TIED_DIAG),
    "VEV": OwnAxes(EqualShape(DIAG)),
    "EVV": EqualVolume(FULL),
    "VVV": FULL,
}


OF_SOME_COLUMNS = {"EVI": "VVI", **dict.fromkeys(("EVE", "VVE", "EEV", "VEV", "EVV"), "VVV")}
"""The structures that part of a matrix does not keep, and the one that it has instead."""
UNTIED = {"tied": "full", "EEE": "VEE", "EEI": "VEI", "EII": "VII"}
"""What a shared matrix becomes when each component multiplies it by a factor of its own."""
