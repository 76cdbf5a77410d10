"""Clusters rows with a naive Bayes mixture, whose number of components pays a penalty."""

from typing import NamedTuple

import numpy as np

from jspn.columns.bins import one_hot, varies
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
        numbers = x[:, ~is_nominal].astype(float)
        self.observed = (~np.isnan(numbers)).astype(float)
        self.z = np.nan_to_num((numbers - np.nanmean(numbers, 0)) / np.nanstd(numbers, 0)) if numbers.size else numbers

    def log_joint(self, membership: np.ndarray) -> np.ndarray:
        """Fits components to ``membership`` (components, rows), and scores every row under each."""
        mass = membership * self.weight
        total, counts = mass.sum(1, keepdims=True), mass @ self.features + PSEUDOCOUNT
        bias = np.log(total + 1e-10) - np.log(total.sum())
        if self.is_binary:
            log_zeros = np.log(np.maximum(total + 2 * PSEUDOCOUNT - counts, PSEUDOCOUNT))
            bias += (log_zeros - np.log(total + 2 * PSEUDOCOUNT)).sum(1, keepdims=True)
            coefficients = np.log(counts) - log_zeros
        else:
            coefficients = np.log(
                counts / np.repeat(np.add.reduceat(counts, offsets_of(self.sizes)[:-1], axis=1), self.sizes, axis=1)
            )
        score = coefficients @ self.features.T + bias
        if self.z.size:
            seen = mass @ self.observed + 1e-10
            mean = mass @ self.z / seen
            variance = np.maximum(mass @ self.z**2 / seen - mean**2, 0) + np.clip(1 / seen**2, MIN_VARIANCE, 1)
            score = (
                score
                + (mean / variance) @ self.z.T
                - (0.5 / variance) @ (self.z**2).T
                - (mean**2 / variance + np.log(variance)) @ self.observed.T / 2
            )
        return score

    def fit(self, membership: np.ndarray) -> Clusters:
        previous = -np.inf
        for step in range(MAX_STEPS):
            score = self.log_joint(membership)
            top = score.max(0)
            scaled = np.exp(np.maximum(score - top, -50)).astype(np.float32)
            total = scaled.sum(0)
            membership, log_likelihood = scaled / total, float((top + np.log(total)).astype(float) @ self.weight)
            if step > 2 and log_likelihood - previous < TOLERANCE * self.weight.sum():
                break
            previous = log_likelihood
        return Clusters(np.unique(score.argmax(0), return_inverse=True)[1], log_likelihood)

    def halve(self, label: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A membership that cuts each cluster in two, near its principal direction."""
        inside = (label == np.arange(label.max() + 1)[:, None]).astype(np.float32)
        mass, side = inside * self.weight, rng.standard_normal(inside.shape).astype(np.float32)
        points = np.hstack([self.features, self.z.astype(np.float32) / 2]) if self.z.size else self.features
        for step in range(4):  # power iterations
            side = (side * mass) @ points @ points.T if step else side
            side -= (side * mass).sum(1, keepdims=True) / mass.sum(1, keepdims=True)
            side /= np.abs(side).max(1, keepdims=True) + 1e-30
        halves = np.vstack([inside * (side > 0), inside * (side <= 0)])
        return halves[halves.any(1)]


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
        tries = (model.fit(model.halve(best.label, rng)) for _ in range(restarts))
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
