"""Under truncation, a sequence is in the data only if all its steps are within their limits."""

from emjax.data.blocks import Block
from emjax.families.components import Components
from emjax.families.kernels import Delegating
from emjax.runtime.aliases import ByComponent


class WithinLimits(Components, Delegating):
    """In place of a family's density of a row, its chance that the row is within its limits."""

    family: Components

    def __init__(self, family: Components):
        self._set_options()
        self.family = family

    def log_densities(self, block: Block) -> ByComponent:
        return self.family.log_chances_seen(block)
