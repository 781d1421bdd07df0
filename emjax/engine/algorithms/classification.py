"""Classification EM, after Celeux & Govaert (1992).

It labels the rows and makes the ordinary E-step on labelled data, so needs nothing from a family.
"""

from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.models.model import M, Model
from emjax.runtime.trees import replace


class ClassificationEM(Algorithm):
    """EM that gives each row wholly to its likeliest component; for an HMM, Viterbi training.

    It maximises the joint likelihood of the rows and their labels (Celeux & Govaert 1992). Its
    estimates are biased where components overlap, and have neither standard errors nor an implicit
    gradient.

    Examples:
        >>> import emjax as em
        >>> start = em.Mixture(em.Poisson(rate=[1, 10]), weights=[0.5, 0.5])
        >>> solution = em.solve(start, [1, 2, 3, 11, 12, 13], algorithm=em.ClassificationEM())
        >>> solution.model.family.rate.ravel().round(2).tolist()
        [2.0, 12.0]
    """

    maximizes_likelihood = False
    rows = "whole"

    def check(self, model: Model, data: Data, task: Task) -> None:
        if not model.traits.has_selector:
            raise TypeError(
                f"ClassificationEM needs a Mixture or an HMM; {model.describe()} has no classes"
            )

    def e_step(self, proposal: Proposal, task: Task) -> Expectation:
        labels = proposal.model.assign(task.blocks, None)
        return replace(proposal.model.e_step(task.blocks.labelled(labels)), extra=labels)

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        labelled = task.blocks.labelled(evaluation.expectation.extra)
        return Proposal(evaluation.em_step(task.on(labelled)), True)
