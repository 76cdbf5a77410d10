"""Chooses which candidates stay, and their weights."""

from typing import NamedTuple

import numpy as np

from jspn.algebra.mixture import mixture_weights
from jspn.learning.held_out import mean_of_possible
from jspn.structure.auto.task import Candidate

MIN_GAIN = 1e-3  # nats a row that a candidate must add to stay in the final mixture
SMALL_SCORE = 20  # where the log-likelihood is nearer to 0 than this, it may add less, down to a tenth
MIN_WEIGHT = 0.01


def select(candidates: list[Candidate], row_weight: np.ndarray, max_size: int) -> np.ndarray:
    """Mixture weights, of the candidates that add enough and fit into ``max_size`` together."""
    choice = Choice(candidates, row_weight, max_size)
    fits = choice.sizes <= max(max_size, choice.sizes.min())
    mixture, was_too_large = choice.thinned(fits)
    if not was_too_large:
        return mixture.weights
    # Thinning may have dropped small candidates for a large one, which then had to go too.
    best = np.argmax(np.where(fits, [mean_of_possible(each.log_probs, row_weight) for each in candidates], -np.inf))
    starts = mixture, choice.fitted(np.arange(len(fits)) == best, mixture.weights, 1)
    return max(map(choice.filled, starts), key=lambda each: each.score).weights


class Mixture(NamedTuple):
    kept: np.ndarray
    weights: np.ndarray
    score: float

    @property
    def min_gain(self) -> float:
        return MIN_GAIN * float(np.clip(abs(self.score) / SMALL_SCORE, 0.1, 1))

    def toggled(self, candidate: int) -> np.ndarray:
        return self.kept ^ (np.arange(len(self.kept)) == candidate)


class Choice:
    """Greedy searches over sets of candidates."""

    def __init__(self, candidates: list[Candidate], row_weight: np.ndarray, max_size: int) -> None:
        self.candidates, self.row_weight, self.max_size = candidates, row_weight, max_size
        self.log_probs = np.stack([each.log_probs for each in candidates])
        self.sizes = np.array([each.size + 2 for each in candidates])

    def fitted(self, kept: np.ndarray, start: np.ndarray, max_steps: int) -> Mixture:
        weights = mixture_weights(self.log_probs, self.row_weight, kept * (start + 1e-3), max_steps)
        return Mixture(kept, weights, mean_of_possible(mixed(self.candidates, weights), self.row_weight))

    def thinned(self, kept: np.ndarray) -> tuple[Mixture, bool]:
        """Drops those that add too little, and then too little for their size. Says if it came to that."""
        mixture, was_too_large = self.fitted(kept, np.ones(len(kept)), 1000), False
        while len(members := np.flatnonzero(mixture.kept)) > 1:
            loss = mixture.score - self._scores_with_change(mixture, members)
            if loss.min() >= mixture.min_gain:
                if self.sizes @ mixture.kept <= self.max_size:
                    break
                loss, was_too_large = loss / self.sizes[members], True
            mixture = self.fitted(mixture.toggled(members[loss.argmin()]), mixture.weights, 1000)
        return mixture, was_too_large

    def filled(self, mixture: Mixture) -> Mixture:
        """Adds the candidates that raise the score most, for as long as there is room."""
        while len(others := np.flatnonzero(~mixture.kept & (self.sizes <= self.max_size - self.sizes @ mixture.kept))):
            gain = self._scores_with_change(mixture, others) - mixture.score
            if not gain.max() >= mixture.min_gain:
                break
            mixture = self.fitted(mixture.toggled(others[gain.argmax()]), mixture.weights, 1000)
        return mixture

    def _scores_with_change(self, mixture: Mixture, candidates: np.ndarray) -> np.ndarray:
        return np.array([self.fitted(mixture.toggled(each), mixture.weights, 20).score for each in candidates])


def evened(
    weights: np.ndarray, methods: list[str], candidates: list[Candidate], rows: float, max_size: int
) -> np.ndarray:
    """Mixture weights that resist the chance in few validation rows.

    Each candidate gets one further row that only it explains, and candidates of one kind get equal weights.
    """
    settings = [method + each.settings for method, each in zip(methods, candidates, strict=True)]
    _, kind = np.unique(settings, return_inverse=True)
    even = (np.bincount(kind, weights * rows + 1) / np.bincount(kind))[kind]
    even = np.where(even >= min(MIN_WEIGHT * even.sum(), even.max()), even, 0)
    size = sum(each.size + 2 for each, weight in zip(candidates, even, strict=True) if weight)
    return even / even.sum() if size <= max_size else weights


def mixed(candidates: list[Candidate], weights: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(
        [each.log_probs + np.log(weight) for each, weight in zip(candidates, weights, strict=True) if weight]
    )
