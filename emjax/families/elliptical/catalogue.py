"""The covariance structures by name.

mclust's three letters say whether volume, shape and orientation are Equal across components,
Variable, or the Identity.
"""

from emjax.families.elliptical import structures
from emjax.families.elliptical.orientations import CommonAxes, OwnAxes
from emjax.families.elliptical.structures import Structure
from emjax.families.elliptical.volumes import EqualShape, EqualVolume

STRUCTURES: dict[str, Structure] = {
    "full": structures.Full(),
    "tied": structures.Tied(),
    "diag": structures.Diag(),
    "spherical": structures.Spherical(),
    "EII": structures.TiedSpherical(),
    "VII": structures.Spherical(),
    "EEI": structures.TiedDiag(),
    "VEI": EqualShape(structures.Diag()),
    "EVI": EqualVolume(structures.Diag()),
    "VVI": structures.Diag(),
    "EEE": structures.Tied(),
    "VEE": EqualShape(structures.Full()),
    "EVE": CommonAxes(EqualVolume(structures.Diag())),
    "VVE": CommonAxes(structures.Diag()),
    "EEV": OwnAxes(structures.TiedDiag()),
    "VEV": OwnAxes(EqualShape(structures.Diag())),
    "EVV": EqualVolume(structures.Full()),
    "VVV": structures.Full(),
}
