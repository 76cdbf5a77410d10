"""The best answers that a search has found so far."""

from typing import NamedTuple

import numpy as np

# A bound and a score come from different passes. They count as equal within so many roundings of 1, and of themselves.
ROUNDINGS_OF_ONE, RELATIVE_ROUNDINGS = 32, 4


def within_rounding(score: np.ndarray | float, eps: float) -> np.ndarray:
    """The highest bound that promises no more than this score."""
    return np.asarray(score + eps * (ROUNDINGS_OF_ONE + RELATIVE_ROUNDINGS * abs(np.nan_to_num(score, neginf=0))))


class BestAnswers(NamedTuple):
    """At most ``k``, all different and possible, the best first."""

    k: int
    values: np.ndarray  # (answers, open variables)
    scores: np.ndarray

    @classmethod
    def none(cls, k: int, num_variables: int) -> "BestAnswers":
        return cls(k, np.zeros((0, num_variables), np.int32), np.zeros(0))

    @property
    def to_beat(self) -> float:
        """The score that a further answer must exceed."""
        return float(self.scores[-1]) if len(self.scores) == self.k else -np.inf

    def with_those_of(self, values: np.ndarray, scores: np.ndarray) -> "BestAnswers":
        if not (is_better := scores > self.to_beat).any():
            return self
        values = np.concatenate([self.values, values[is_better]], dtype=np.int32, casting="unsafe")
        scores = np.append(self.scores, scores[is_better])
        first = {row.tobytes(): index for index, row in reversed(list(enumerate(values)))}
        kept = np.sort(list(first.values()))
        kept = kept[np.argsort(-scores[kept], kind="stable")[: self.k]]
        return BestAnswers(self.k, values[kept], scores[kept])
