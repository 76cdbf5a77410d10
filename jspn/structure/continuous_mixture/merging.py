"""Few components that stand for many."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jspn.arrays import AnyArray

ITERATIONS, CHUNK = 8, 512
DIMENSIONS = 48  # the principal ones, in which distances are taken


class Merged(NamedTuple):
    centres: AnyArray  # (components, hidden units)
    log_shares: AnyArray  # (components,)


def even_log_shares(count: int, dtype: np.dtype) -> np.ndarray:
    return np.full(count, -np.log(count), dtype)


def unmerged(hidden: np.ndarray) -> Merged:
    return Merged(hidden, even_log_shares(len(hidden), hidden.dtype))


def merged(hidden: np.ndarray, positions: Callable[[np.ndarray], Array], count: int) -> Merged:
    """Groups the points by k-means of their ``positions``. A group's mean weighs as much as its points."""
    from scipy.cluster.vq import vq

    if len(hidden) <= count:
        return unmerged(hidden)
    points = _principal_coordinates(hidden, positions)
    centres = points[:count]
    for _ in range(ITERATIONS):
        group = np.concatenate([vq(part, centres, check_finite=False)[0] for part in _chunks(points)])
        centres = _means(points, group, centres)
    members = np.maximum(np.bincount(group, minlength=count), 0.5)  # one that lost its points is still plausible
    return Merged(_means(hidden, group, hidden[:count]), np.log(members / members.sum()).astype(hidden.dtype))


def _principal_coordinates(hidden: np.ndarray, positions: Callable[[np.ndarray], Array]) -> np.ndarray:
    sample = np.asarray(positions(hidden[:CHUNK]))
    mean = sample.mean(0)
    axes = np.linalg.svd(sample - mean, full_matrices=False)[2][:DIMENSIONS].T
    return np.concatenate([(np.asarray(positions(part)) - mean) @ axes for part in _chunks(hidden)])


def _means(points: np.ndarray, group: np.ndarray, of_empty: np.ndarray) -> np.ndarray:
    totals, members = np.zeros_like(of_empty), np.bincount(group, minlength=len(of_empty))[:, None]
    np.add.at(totals, group, points)
    return np.where(members, totals / np.maximum(members, 1), of_empty).astype(points.dtype)


def _chunks(points: np.ndarray) -> list[np.ndarray]:
    return np.split(points, range(CHUNK, len(points), CHUNK))
