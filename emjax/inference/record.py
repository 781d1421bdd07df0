"""What a saved fit knows in place of its data."""

from dataclasses import dataclass
from typing import Any, NoReturn

from emjax.core.data import Header
from emjax.core.model import Model
from emjax.core.parameters import Fixed
from emjax.core.reading import Labels
from emjax.inference.covariance import Covariance
from emjax.inference.spread import Errors


@dataclass(frozen=True, eq=False)
class Record:
    """It answers as `Evidence` does, as far as it can."""

    model: Model
    header: Header
    fixed: Fixed
    n_parameters: int
    n_observations: float
    log_certainty: float
    _findings: list[str]
    _no_errors_because: str | None
    _errors: Errors | None
    _covariance: Covariance | None

    def findings(self, columns: Labels) -> list[str]:
        return self._findings

    def reason_for_no_errors(self) -> str | None:
        return self._no_errors_because

    def errors(self, method: str, clusters: Any) -> Errors:
        if self._errors is None or method != "observed" or clusters is not None:
            self.live()
        return self._errors

    def covariance(self, method: str, clusters: Any) -> Covariance:
        self.errors(method, clusters)
        return self._covariance or self.live()

    def live(self) -> NoReturn:
        raise ValueError(
            "this needs the data, which a saved fit does not hold; "
            "emjax.fit(fit.model, data, fixed=fit.fixed) gives a fit that does"
        )
