"""Few components that stand for many."""

from typing import NamedTuple

import numpy as np

ITERATIONS, CHUNK = 5, 2048


class Merged(NamedTuple):
    centres: np.ndarray  # (components, features)
    log_shares: np.ndarray  # (components,)


def merged(points: np.ndarray, count: int) -> Merged:
    """By k-means from the first points. A centre weighs as much as the points that it stands for."""
    from scipy.cluster.vq import vq

    centres, members = points[:count], np.ones(count)
    for _ in range(ITERATIONS if len(points) > count else 0):
        parts = np.split(points, range(CHUNK, len(points), CHUNK))
        nearest = np.concatenate([vq(part, centres)[0] for part in parts])
        totals = np.zeros_like(centres)
        np.add.at(totals, nearest, points)
        members = np.bincount(nearest, minlength=count).astype(float)
        centres = np.where(members[:, None], totals / np.maximum(members, 1)[:, None], centres).astype(points.dtype)
    members = np.maximum(members, 0.5)  # a centre that lost its points is still a plausible component
    return Merged(centres, np.log(members / members.sum()).astype(points.dtype))
