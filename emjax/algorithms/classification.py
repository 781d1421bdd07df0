"""Classification EM, after Celeux & Govaert (1992)."""

from typing import ClassVar

from emjax.algorithms.algorithm import Algorithm, M, Proposal, Scored, Task
from emjax.core.data import Data
from emjax.core.model import Model
from emjax.core.parameters import Fixed
from emjax.core.posterior import Expectation
from emjax.core.trees import replace
from emjax.models.switching import Switching


class ClassificationEM(Algorithm):
    """EM that gives each row wholly to its likeliest component; for an HMM, Viterbi training.

    It maximises the joint likelihood of the rows and their labels. Its estimates are biased where
    components overlap, and have neither standard errors nor an implicit gradient.
    """

    scores_likelihood: ClassVar[bool] = False
    is_shareable: ClassVar[bool] = False

    def check(self, model: Model, data: Data, fixed: Fixed) -> None:
        if not isinstance(model, Switching):
            raise TypeError(
                f"ClassificationEM needs a Mixture or an HMM; {model.describe()} has no classes"
            )

    def score(self, proposal: Proposal, task: Task) -> Expectation:
        labels = proposal.model.assign(task.blocks, None)
        return replace(proposal.model.e_step(task.blocks.labelled(labels)), extra=labels)

    def next(self, scored: Scored[M], task: Task) -> Proposal[M]:
        return Proposal(
            scored.image(task._replace(blocks=task.blocks.labelled(scored.score.extra))), True
        )
