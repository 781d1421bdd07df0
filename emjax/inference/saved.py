"""What a saved fit knows in place of its data."""

from dataclasses import dataclass
from typing import NoReturn

from emjax.data.reading import ColumnNames
from emjax.inference.covariance import Covariance
from emjax.inference.inverse import Errors
from emjax.models.model import Model
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError


@dataclass(frozen=True, eq=False)
class Saved:
    """The stored results of a fit. It answers as `Fitted` does, as far as it can without data."""

    model: Model
    header: Header
    fixed: Fixed
    _findings: list[str]
    _no_errors_because: str | None
    _errors: Errors | None
    _covariance: Covariance | None
    n_parameters: int
    n_observations: float
    log_certainty: float
    survey: str | None = None
    df: int | None = None
    occupied: tuple[int, ...] | None = None

    def findings(self, columns: ColumnNames) -> list[str]:
        """Give the saved descriptions of the model's flags."""
        return self._findings

    def reason_for_no_errors(self) -> str | None:
        """Say why no standard errors were saved, if none were."""
        return self._no_errors_because

    def errors(self, method: str, clusters: UserData) -> Errors:
        """Give the saved standard errors. Raise if others are asked for."""
        if self._errors is None or method != "observed" or clusters is not None:
            self.live()
        return self._errors

    def covariance(self, method: str, clusters: UserData) -> Covariance:
        """Give the saved covariance matrix. Raise if there is none, or another is asked for."""
        self.errors(method, clusters)
        return self._covariance or self.live()

    def live(self) -> NoReturn:
        """Refuse work that needs the data."""
        raise RefusalError(
            "this needs the data, which a saved fit does not hold; "
            "emjax.fit(fit.model, data, fixed=fit.fixed) gives a fit that does"
        )
