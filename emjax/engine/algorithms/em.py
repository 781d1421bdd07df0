"""Plain EM."""

from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.models.model import M


class EM(Algorithm):
    """Plain EM (Dempster, Laird & Rubin 1977): every iteration is one E-step and one M-step.

    Examples:
        >>> import emjax as em
        >>> start, counts = em.Linkage(theta=0.5), [125, 18, 20, 34]
        >>> solution = em.solve(start, counts, algorithm=em.EM())
        >>> round(float(solution.model.theta), 3)
        0.627
    """

    rows = "padded"

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        return Proposal(evaluation.em_step(task), True)
