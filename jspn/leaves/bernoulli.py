"""A table over 0 and 1."""

from dataclasses import dataclass

from jspn.leaves.base import Leaf


@dataclass(frozen=True, eq=False)
class Bernoulli(Leaf):
    """f(1) = ``p`` and f(0) = 1 − ``p``. Both are entries of ``Params.log_weights``.

    >>> np.exp(jspn.build(jspn.Bernoulli(0, 0.25)).params.log_weights).round(2).tolist()
    [0.75, 0.25]
    """

    p: float

    def check(self) -> None:
        self.require(0 <= self.p <= 1, "p must be from 0 to 1")

    @property
    def probs(self) -> tuple[float, float]:
        return 1 - float(self.p), float(self.p)
