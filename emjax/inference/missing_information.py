"""The share of the information that the missing data hold (Dempster, Laird & Rubin 1977)."""

from typing import NamedTuple

import numpy as np

from emjax.inference.fitted import Fitted
from emjax.inference.information import em_jacobian
from emjax.inference.inverse import by_parameter
from emjax.inference.tables import Reported, Summary, report
from emjax.models.latent.engine import require_e_step
from emjax.parameters.entries import Entry, entries
from emjax.runtime.precision import full_precision


class _Fields(NamedTuple):
    rate: float
    fractions: dict[str, np.ndarray]


class MissingInformation(Reported, _Fields):
    """How much the missing data would have told. It prints as a table.

    Attributes:
        rate: The largest fraction of missing information in any direction. Near the maximum, each
            step of plain EM multiplies its error by this.
        fractions: For each entry, the fraction of its variance that the missing data cause, with
            the keys and shapes of the parameters.
    """

    _entries: tuple[Entry, ...] = ()

    def _report(self) -> Summary:
        rows = [[str(e), f"{self.fractions[e.name][e.place]:.3f}"] for e in self._entries]
        rows = [[name, "none" if cell == "nan" else cell] for name, cell in rows]
        facts = [["rate of plain EM", f"{self.rate:.4f}"]]
        return report("Missing information", [[["", "fraction"], *rows]], facts)


def missing_information(fitted: Fitted) -> MissingInformation:
    """Find the fractions of missing information from the Jacobian of an EM step."""
    require_e_step(fitted.model, "the missing information")
    fitted.refuse_survey("the missing information")
    inverse, loadings, _ = fitted.inverse_information()
    with full_precision():
        fitted.rows()  # The derivative of a step over data in shards would need them all.
        jacobian = np.array(em_jacobian(fitted.model, fitted.placed.blocks, fitted.fixed))
    # Where the observed information is the identity, the fraction is a symmetric matrix.
    root = np.asarray(inverse.scale)[:, None] * np.asarray(inverse.root)
    whitener = np.linalg.pinv(inverse.root) / np.asarray(inverse.scale)
    fraction, factor = whitener @ jacobian @ root, np.asarray(loadings.factor)
    total = (factor**2).sum(1)
    by_entry = (factor @ fraction * factor).sum(1) / np.where(total > 0, total, 1)
    by_entry = np.where(np.isnan(loadings.reach), np.nan, by_entry)
    rate = float(np.abs(np.linalg.eigvals(fraction)).max(initial=0))
    found = MissingInformation(rate, by_parameter(by_entry, fitted.model))
    found._entries = tuple(entries(fitted.model, fitted.header))
    return found
