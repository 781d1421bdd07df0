"""Plain EM."""

from emjax.algorithms.algorithm import Algorithm, M, Proposal, Scored, Task


class EM(Algorithm):
    """Plain EM: every iteration is one E-step and one M-step."""

    def next(self, scored: Scored[M], task: Task) -> Proposal[M]:
        return Proposal(scored.image(task), True)
