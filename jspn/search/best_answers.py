"""The best answers that a search has found so far."""

import heapq
import itertools

import numpy as np

# A bound and a score come from different passes. They count as equal within so many roundings of 1, and of themselves.
ROUNDINGS_OF_ONE, RELATIVE_ROUNDINGS = 32, 4


def within_rounding(score: np.ndarray | float, eps: float) -> np.ndarray:
    """The highest bound that promises no more than this score."""
    return np.asarray(score + eps * (ROUNDINGS_OF_ONE + RELATIVE_ROUNDINGS * abs(np.nan_to_num(score, neginf=0))))


class BestAnswers:
    """The k best answers so far, all different and possible. To add one takes a time that is logarithmic in k."""

    def __init__(self, k: int, num_variables: int) -> None:
        self.k, self._num_variables = k, num_variables
        self._heap: list[tuple[float, int, bytes]] = []  # the worst is first, and of equal ones the newest
        self._listed: set[bytes] = set()
        self._age = itertools.count(step=-1)

    def __len__(self) -> int:
        return len(self._heap)

    @property
    def to_beat(self) -> float:
        """The score that a further answer must exceed."""
        return self._heap[0][0] if len(self._heap) == self.k else -np.inf

    def add(self, values: np.ndarray, scores: np.ndarray) -> None:
        """Keeps those of some (answers, open variables) that are new, and among the k best."""
        is_better = scores > self.to_beat
        for row, score in zip(values[is_better].astype(np.int32), scores[is_better].tolist(), strict=True):
            if (key := row.tobytes()) in self._listed:
                continue
            self._listed.add(key)
            entry = score, next(self._age), key
            if len(self._heap) < self.k:
                heapq.heappush(self._heap, entry)
            else:
                self._listed.remove(heapq.heappushpop(self._heap, entry)[2])

    def ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The values, as (answers, open variables), and the scores, with the best first."""
        entries = sorted(self._heap, reverse=True)
        values = np.frombuffer(b"".join(key for _, _, key in entries), np.int32)
        return values.reshape(len(entries), self._num_variables), np.array([score for score, _, _ in entries])
