"""Finds the grid that a column's numbers lie on: whole numbers, cents, days, or multiples of those."""

from typing import NamedTuple

import numpy as np

MAX_DECIMALS = 6
MIN_EVIDENCE = 12  # fewer different values may share a divisor by chance


class Grid(NamedTuple):
    step: float = 0.0  # 0 if there is none
    origin: float = 0.0
    decimals: int = 0


def grid_of(values: np.ndarray, known_step: float | None = None) -> Grid:
    """``values`` are distinct and sorted. ``known_step`` is one that the column's type vouches for."""
    with np.errstate(over="ignore"):
        is_single = (values.astype(np.float32) == values).all()
    precision = 1.5e-7 if is_single else 1e-14
    typical = np.median(abs(values))
    for decimals in range(MAX_DECIMALS + 1):
        if decimals and typical * 10**decimals * precision > 0.05:  # every float would pass
            break
        scaled = np.clip(values, -1e290, 1e290) * 10**decimals
        points = np.round(scaled)
        if (abs(scaled - points) <= precision * abs(scaled) * bool(decimals)).all() and typical * 10**decimals < 2**48:
            points = points[abs(points) < 2**53].astype(np.int64)
            multiple = int(np.gcd.reduce(np.diff(points))) if len(points) > 1 else 1
            if len(points) < MIN_EVIDENCE:
                known = round((known_step or 0) * 10**decimals)
                multiple = known if known and not ((points - points[0]) % known).any() else 1
            multiple = multiple or 1
            return Grid(multiple / 10**decimals, int(points[0]) % multiple / 10**decimals, decimals)
    return Grid()
