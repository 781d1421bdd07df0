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
