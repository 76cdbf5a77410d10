"""A first guess at the hidden state of each step: k-means on the channels that are numbers, started by k-means++."""

import numpy as np

MOST_POINTS, RESTARTS, ROUNDS = 8192, 3, 15


def clusters_of(points: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The cluster of each of (points, channels), which may have missing cells; −1 for one that has nothing else."""
    result, is_used = np.full(len(points), -1), ~np.isnan(points).all(1) & (weight > 0)
    if not is_used.any():
        return result
    points, weight = points[is_used], weight[is_used]
    is_seen = ~np.isnan(points)
    counts = np.maximum(is_seen.sum(0), 1)
    centred = np.where(is_seen, points - np.nansum(points, 0) / counts, 0)
    scaled = centred / np.maximum(np.sqrt((centred**2).sum(0) / counts), np.finfo(float).tiny)

    # Points far from the mean are more likely to be in the sample, and then weigh less, so rare levels stay.
    chance = np.minimum(MOST_POINTS * (1 + (scaled**2).mean(1)) / (2 * len(scaled)), 1)
    some = np.flatnonzero(rng.random(len(scaled)) < chance) if len(scaled) > MOST_POINTS else np.arange(len(scaled))
    sample = scaled[some], is_seen[some], weight[some] / (chance[some] if len(scaled) > MOST_POINTS else 1)
    centres = min((_k_means(*sample, count, rng) for _ in range(RESTARTS)), key=lambda run: run[0])[1]
    parts = np.array_split(np.arange(len(scaled)), 1 + len(scaled) // MOST_POINTS)
    result[is_used] = np.concatenate([_distances(scaled[part], is_seen[part], centres).argmin(1) for part in parts])
    return result


def _distances(points: np.ndarray, is_seen: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(points, centres): squared, over the channels that a point has. Its others are 0."""
    return np.maximum((points**2).sum(1)[:, None] - 2 * points @ centres.T + is_seen @ (centres**2).T, 0)


def _k_means(
    points: np.ndarray, is_seen: np.ndarray, weight: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """The cost, and the centres. Each first centre is the best of a few that are drawn far from the earlier ones."""
    centres, nearest, seen = np.zeros((count, points.shape[1])), np.full(len(points), np.inf), is_seen * 1.0
    for index in range(count):
        odds = weight * nearest if index and nearest.any() else weight
        tried = points[rng.choice(len(points), 2 + int(np.log(count)) if index else 1, p=odds / odds.sum())]
        distances = np.minimum(_distances(points, seen, tried), nearest[:, None])
        centres[index], nearest = tried[best := np.argmin(weight @ distances)], distances[:, best]
    for _ in range(ROUNDS):
        cluster = _distances(points, seen, centres).argmin(1)
        totals, masses = (
            np.stack([np.bincount(cluster, weight * own, count) for own in each.T], axis=1) for each in (points, seen)
        )
        centres = np.divide(totals, masses, out=centres, where=masses > 0)
    return float(weight @ _distances(points, seen, centres).min(1)), centres
