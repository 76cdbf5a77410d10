"""Clusters rows with a naive Bayes mixture, whose number of components pays a penalty."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jspn.columns.discretization import one_hot, varies
from jspn.columns.training_data import TrainingData
from jspn.graph.ragged import offsets_of

PSEUDOCOUNT, MAX_STEPS, TOLERANCE = 0.1, 30, 1e-3
MIN_VARIANCE = 1e-6  # relative to that of all the rows being clustered


class Clusters(NamedTuple):
    label: np.ndarray  # of each row, from 0 without gaps
    log_likelihood: float


class NaiveBayes:
    """Tables for discrete columns and Gaussians for the others. Missing cells are marginalised."""

    def __init__(self, x: np.ndarray, is_nominal: np.ndarray, weight: np.ndarray) -> None:
        codes = x if is_nominal.all() else x[:, is_nominal]
        self.weight = weight.astype(np.float32)
        # Complete binary columns need one feature each, which halves the work.
        self.features: np.ndarray
        self.sizes: np.ndarray
        self.is_binary = bool(codes.max(initial=0) <= 1)
        self.features, self.sizes = (
            (codes.astype(np.float32, copy=False), np.zeros(0, int)) if self.is_binary else one_hot(codes)
        )
        self.starts = offsets_of(self.sizes)[:-1]
        self.z, self.moments = _standardized(x[:, ~is_nominal].astype(float))

    def log_joint(self, membership: np.ndarray) -> np.ndarray:
        """Fits components to ``membership`` (components, rows), and scores every row under each."""
        mass = membership * self.weight
        total = mass.sum(1, keepdims=True)
        log_prior = np.log(total + 1e-10) - np.log(total.sum())
        score = self._with_tables(log_prior, mass, total) if self.features.size else log_prior
        return score + self._of_gaussians(mass) if self.z.size else score

    def _with_tables(self, log_prior: np.ndarray, mass: np.ndarray, total: np.ndarray) -> np.ndarray:
        counts = mass @ self.features + PSEUDOCOUNT
        if not self.is_binary:
            totals = np.add.reduceat(counts, self.starts, axis=1).repeat(self.sizes, axis=1)
            return np.log(counts / totals) @ self.features.T + log_prior
        log_zeros = np.log(np.maximum(total + 2 * PSEUDOCOUNT - counts, PSEUDOCOUNT))
        bias = log_prior + (log_zeros - np.log(total + 2 * PSEUDOCOUNT)).sum(1, keepdims=True)
        return (np.log(counts) - log_zeros) @ self.features.T + bias

    def _of_gaussians(self, mass: np.ndarray) -> np.ndarray:
        """A Gaussian's log-density is linear in 1, z and z²."""
        sums, count = mass @ self.moments, self.z.shape[1]
        share = 1 / (sums[:, :count] + 1e-10)
        mean = sums[:, count:-count] * share
        floor = np.minimum(np.maximum(share * share, MIN_VARIANCE), 1)
        precision = 1 / (np.maximum(sums[:, -count:] * share - mean * mean, 0) + floor)
        slope = mean * precision
        return np.concatenate([(np.log(precision) - mean * slope) / 2, slope, precision / -2], axis=1) @ self.moments.T

    def fit(self, membership: np.ndarray) -> Clusters:
        previous, least_gain = -np.inf, TOLERANCE * self.weight.sum()
        for step in range(MAX_STEPS):
            score = self.log_joint(membership)
            top = score.max(0)
            scaled = np.exp(np.maximum(score - top, -50)).astype(np.float32)
            total = scaled.sum(0)
            membership, log_likelihood = scaled / total, float((top + np.log(total)).astype(float) @ self.weight)
            if step > 2 and log_likelihood - previous < least_gain:
                break
            previous = log_likelihood
        label = score.argmax(0)
        return Clusters((np.cumsum(np.bincount(label) > 0) - 1)[label], log_likelihood)

    def halve(self, label: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A membership that cuts each cluster in two, near its principal direction."""
        inside = (label == np.arange(label.max() + 1)[:, None]).astype(np.float32)
        mass, side = inside * self.weight, rng.standard_normal(inside.shape).astype(np.float32)
        points = np.hstack([self.features, self.z.astype(np.float32) / 2]) if self.z.size else self.features
        total = mass.sum(1, keepdims=True)
        for step in range(4):  # power iterations
            side = (side * mass) @ points @ points.T if step else side
            side -= (side * mass).sum(1, keepdims=True) / total
            side /= np.abs(side).max(1, keepdims=True) + 1e-30
        halves = np.concatenate([inside * (side > 0), inside * (side <= 0)])
        return halves[halves.any(1)]


def _standardized(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The z-score of each cell; and side by side its powers 0, 1 and 2. All are 0 where a cell is missing."""
    is_seen = ~np.isnan(numbers)
    seen = np.maximum(is_seen.sum(0), 1)
    centred = np.where(is_seen, numbers - np.where(is_seen, numbers, 0).sum(0) / seen, 0)
    deviation = np.sqrt((centred * centred).sum(0) / seen)
    z = centred / np.where(deviation > 0, deviation, 1)
    return z, np.concatenate([is_seen, z, z * z], axis=1)


def _distinct(starts: Iterable[np.ndarray]) -> Iterable[np.ndarray]:
    """On few rows, most restarts begin with the same clusters, in some order."""
    distinct: dict[frozenset[bytes], np.ndarray] = {}
    for membership in starts:
        distinct.setdefault(frozenset(map(np.ndarray.tobytes, membership)), membership)
    return distinct.values()


def cluster(
    model: NaiveBayes,
    rng: np.random.Generator,
    cost: float,
    max_clusters: int,
    restarts: int,
    must_split: bool,
    first_cut: np.ndarray | None = None,
) -> np.ndarray:
    """Doubles the clusters while the likelihood gains more than ``cost`` for each new one.

    ``first_cut`` marks the rows that start in one of the first two clusters.
    """
    best = Clusters(np.zeros(len(model.weight), int), -np.inf)
    if first_cut is not None:
        best = model.fit(np.stack([first_cut, ~first_cut]).astype(np.float32))
        best = best if best.label.any() else Clusters(first_cut.astype(int), best.log_likelihood)
    elif not must_split:
        best = model.fit(np.ones((1, len(model.weight)), np.float32))
    while 2 * (count := best.label.max() + 1) <= max_clusters:
        tries = map(model.fit, _distinct(model.halve(best.label, rng) for _ in range(restarts)))
        found = max(tries, key=lambda each: each.log_likelihood - cost * each.label.max())
        if found.label.max() < count or found.log_likelihood - best.log_likelihood <= cost * (
            found.label.max() + 1 - count
        ):
            break
        best = found
    return best.label


def cluster_table(data: TrainingData, max_clusters: int, rng: np.random.Generator) -> np.ndarray:
    """Up to ``max_clusters`` clusters of whole rows."""
    varying = varies(data.x)
    if not varying.any():
        return np.zeros(len(data.x), int)
    model = NaiveBayes(data.x[:, varying], data.is_nominal[varying], data.weight)
    return cluster(model, rng, 0.0, max_clusters, 1, False)
