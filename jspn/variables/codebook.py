"""All that the floors of numbers know of a variable whose leaves do not see its values."""

from typing import Protocol

import numpy as np

from jspn.arrays import AnyArray


class Codebook(Protocol):
    """Gives each value one of finitely many codes, and each code a fixed distribution over its values.

    The leaves are tables over the codes, so p(x) = P(code of x) · p(x | code), and every answer about codes carries
    over to values. The methods compute in float64 on NumPy's arrays, and in the default float on JAX's.
    """

    @property
    def size(self) -> int:
        """The number of codes."""

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the value given each code, both as (codes,)."""

    @property
    def modes(self) -> np.ndarray:
        """The most probable value given each code, as (codes,)."""

    @property
    def entropies(self) -> np.ndarray:
        """The entropy of the value given each code, as (codes,)."""

    @property
    def log_spacing(self) -> float:
        """The log of the distance between values that have probabilities, and 0 if values have densities."""

    def locate(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The code of each finite value, and log p(value | code). NaN gives NaN and 0."""

    def snapped(self, x: AnyArray) -> AnyArray:
        """The nearest numbers that the variable takes."""

    def quantile(self, code: AnyArray, level: AnyArray, within: AnyArray | None = None) -> AnyArray:
        """The quantile of the value given its code, and given that it lies ``within`` any (2, intervals) of bounds."""

    def shares_within(self, intervals: AnyArray) -> AnyArray:
        """The probability of each of (2, intervals) of bounds given each code, as (intervals, codes)."""
