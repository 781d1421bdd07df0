"""The factor of each conjugate family, and of a product of them."""

from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.engine.variational.dirichlet import BinomialFactor, CategoricalFactor, MultinomialFactor
from emjax.engine.variational.factor import Expected, Factor, Known, Sums
from emjax.engine.variational.gamma import ExponentialFactor, PoissonFactor
from emjax.engine.variational.gaussian import GaussianFactor
from emjax.families.binomial import Bernoulli, Binomial
from emjax.families.categorical import Categorical
from emjax.families.components import Components
from emjax.families.composite.independent import Independent
from emjax.families.exponential import Exponential
from emjax.families.flags import Flag
from emjax.families.gaussian import Gaussian
from emjax.families.multinomial import Multinomial
from emjax.families.poisson import Poisson
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.trees import add


class ProductFactor(Factor):
    """The posterior of `Independent`'s parts, which are independent too."""

    def __init__(self, family: Independent, scales: Scales, fixed: Fixed):
        super().__init__(family, scales, fixed)
        self.parts = [
            factor_of(p.family, p.select(scales), p.within(fixed)) for p in family.placed()
        ]

    @classmethod
    def check(cls, family: Independent, n_columns: int) -> None:
        for part, group in zip(family.parts, family.groups):
            require_conjugate(part, len(group))

    def imagined(self, counts: Counts) -> Sums:
        return [part.imagined(counts) for part in self.parts]

    def observed(self, statistics: PyTree, before: Sums) -> Sums:
        return [part.observed(*pair) for part, *pair in zip(self.parts, statistics, before)]

    def means(self, sums: Sums) -> dict[str, Array]:
        return self.family.prefixed(part.means(own) for part, own in zip(self.parts, sums))

    def expected(self, sums: Sums) -> Expected:
        families, by_part = zip(*(part.expected(own) for part, own in zip(self.parts, sums)))

        def offsets(block: Block) -> Array | float:
            return add(*(own(block.select(g)) for own, g in zip(by_part, self.family.groups)))

        return self.family.with_parts(families), offsets

    def divergence(self, sums: Sums) -> Scalar:
        return add(*(part.divergence(own) for part, own in zip(self.parts, sums)))

    def log_evidence(self, sums: Sums) -> Float[Array, " k"]:
        return add(*(part.log_evidence(own) for part, own in zip(self.parts, sums)))

    def noise(self, sums: Sums) -> Sums:
        return [part.noise(own) for part, own in zip(self.parts, sums)]

    def flags(self, counts: Counts) -> list[Flag]:
        return [flag for part in self.parts for flag in part.flags(counts)]

    def emptied(self, sums: Sums) -> Sums:
        return [part.emptied(own) for part, own in zip(self.parts, sums)]

    def merged(self, one: Sums, other: Sums) -> Sums:
        return [part.merged(*pair) for part, *pair in zip(self.parts, one, other)]

    def bounded(self, leap: Sums, step: Sums) -> Sums:
        return [part.bounded(*pair) for part, *pair in zip(self.parts, leap, step)]


_FACTORS: dict[type, type[Factor]] = {
    Gaussian: GaussianFactor,
    Poisson: PoissonFactor,
    Exponential: ExponentialFactor,
    Bernoulli: BinomialFactor,
    Binomial: BinomialFactor,
    Categorical: CategoricalFactor,
    Multinomial: MultinomialFactor,
    Independent: ProductFactor,
}
"""By exact class, since a subclass may have another density."""


def require_conjugate(family: Components, n_columns: int) -> None:
    """Raise unless the family has a factor, and a proper prior or none."""
    if type(family) not in _FACTORS:
        served = ", ".join(kind.__name__ for kind in _FACTORS)
        raise TypeError(
            f"Variational has no conjugate update for {family.describe()}; it serves {served}"
        )
    _FACTORS[type(family)].check(family, n_columns)


def factor_of(family: Components, scales: Scales, fixed: Fixed) -> Factor:
    """Make the factor of a stack of components."""
    is_known = set(family.parameter_names()) <= set(fixed)
    return (Known if is_known else _FACTORS[type(family)])(family, scales, fixed)
