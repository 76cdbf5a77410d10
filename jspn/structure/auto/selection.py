"""Chooses which candidates stay, and their weights."""

import numpy as np

from jspn.algebra.mixture import mixture_weights
from jspn.learning.held_out import mean_of_possible
from jspn.structure.auto.task import Candidate

MIN_GAIN = 1e-3  # nats a row that a candidate must add to stay in the final mixture
SMALL_SCORE = 20  # where the log-likelihood is nearer to 0 than this, it may add less, down to a tenth
MIN_WEIGHT = 0.01


def select(candidates: list[Candidate], row_weight: np.ndarray, max_size: int) -> np.ndarray:
    """Mixture weights, after dropping candidates that add too little, or too little for their size."""
    log_probs, sizes = (
        np.stack([each.log_probs for each in candidates]),
        np.array([each.size + 2 for each in candidates]),
    )

    def fitted(kept: np.ndarray, max_steps: int) -> tuple[np.ndarray, float]:
        weights = mixture_weights(log_probs, row_weight, kept * (start + 1e-3), max_steps)
        return weights, mean_of_possible(mixed(candidates, weights), row_weight)

    start, kept = np.ones(len(sizes)), sizes <= max(max_size, sizes.min())
    while True:
        start, score = fitted(kept, 1000)
        members = np.flatnonzero(kept)
        if len(members) == 1:
            return start
        loss = score - np.array([fitted(kept & (np.arange(len(kept)) != member), 20)[1] for member in members])
        min_gain = MIN_GAIN * np.clip(abs(score) / SMALL_SCORE, 0.1, 1)
        if loss.min() >= min_gain and sizes @ kept <= max_size:
            return start
        kept[members[np.argmin(loss if loss.min() < min_gain else loss / sizes[members])]] = False


def evened(
    weights: np.ndarray, methods: list[str], candidates: list[Candidate], rows: float, max_size: int
) -> np.ndarray:
    """Few validation rows choose by chance. So each candidate gets a further row, and like ones weigh alike."""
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
