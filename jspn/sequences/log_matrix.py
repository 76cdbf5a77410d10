"""Products with a matrix of probabilities that are as fast as a plain product, and yet lose nothing to underflow.

A plain product drops every term below the smallest float. That is harmless where the sum is far above it. Where it
is not, the product is done again in log space, which takes an exponential for each term.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.derivatives import finite, in_any, safe_log, safe_logsumexp
from jspn.door.tracing import as_array

T = TypeVar("T")
NUMBERS_AT_A_TIME = 2**20  # in log space; under `vmap`, each member holds so many
# A number is safe above this power of the smallest float. In float32 that is 5e-26, so 10⁵ terms that were dropped
# change no digit of it.
SAFE_POWER = 2 / 3


class LogMatrix(NamedTuple):
    """A matrix of probabilities. It keeps their logarithms too, unless all entries are known to be safe."""

    plain: Array  # (rows, columns)
    logs: Array | None
    least: Array  # (columns,): the logarithm of each column's smallest positive entry

    @classmethod
    def of(cls, logs: AnyArray) -> "LogMatrix":
        logs = as_array(logs)
        if not isinstance(logs, np.ndarray):  # so its values are not known
            return cls(jnp.exp(logs), logs, least_finite(logs, axis=0))
        least = logs.min(0)
        if is_safe_log(least).all():
            return cls(jax.device_put(np.exp(logs)), None, jax.device_put(least))
        return cls(*jax.device_put((np.exp(logs), logs, logs.min(0, where=logs > -np.inf, initial=np.inf))))

    @property
    def is_safe(self) -> bool:
        """Whether every entry is safe, and so is the product with any vector whose largest entry is near 1."""
        return self.logs is None

    def log_columns(self, columns: Any) -> Array:
        """The logarithms of the columns at this index."""
        return jnp.log(self.plain[:, columns]) if self.logs is None else self.logs[:, columns]

    def transposed(self) -> "LogMatrix":
        if self.logs is None:
            return LogMatrix(self.plain.T, None, jnp.log(lax.stop_gradient(self.plain).min(1)))
        return LogMatrix(self.plain.T, self.logs.T, least_finite(self.logs, axis=1))

    def log_products(self, log_vectors: Array) -> Array:
        """log(exp(log_vectors) @ matrix), for (vectors, rows) of logarithms."""
        relative, top = below_the_largest(log_vectors)
        products = jnp.matmul(jnp.exp(relative), self.plain, precision="highest")
        if self.is_safe:
            return top + safe_log(products)
        least_terms = least_finite(relative, axis=1)[:, None] + self.least[None]

        def in_log_space() -> Array:
            def of_column(column: Array) -> Array:
                return safe_logsumexp(log_vectors + self.log_columns(column)[None], axis=1)

            return in_batches(of_column, jnp.arange(len(self.least)), log_vectors.size).T

        return lax.cond(may_have_underflowed(products, least_terms), in_log_space, lambda: top + safe_log(products))


def least_finite(logs: Array, axis: int) -> Array:
    """The smallest of the logarithms that are not −∞, or +∞ if there is none."""
    logs = lax.stop_gradient(logs)
    return jnp.where(logs == -jnp.inf, jnp.inf, logs).min(axis)


def below_the_largest(logs: Array) -> tuple[Array, Array]:
    """Logarithms less the largest on their last axis, and that largest, which keeps its axis."""
    top = finite(lax.stop_gradient(logs).max(-1, keepdims=True))
    return logs - top, top


def may_have_underflowed(sums: Array, least_terms: Array) -> Array:
    """Whether any of these plain sums may lack a term that matters. ``least_terms`` bounds their log-terms from below.

    A sum that is small or 0 is still right if none of its terms was small, as where a model has exact zeros.
    """
    safe = _safe(sums.dtype)
    return in_any(((sums < safe) & (least_terms < math.log(safe))).any())


def is_safe_log(logs: np.ndarray) -> np.ndarray:
    """Whether each of these is the logarithm of a safe number."""
    return logs >= math.log(_safe(logs.dtype))


def _safe(dtype: np.dtype) -> float:
    return math.pow(jnp.finfo(dtype).tiny, SAFE_POWER)


def in_batches(function: Callable[[T], Array], items: T, numbers_each: int) -> Array:
    """Maps a function over the first axis, so few items at a time that its working memory stays small."""
    result: Array = lax.map(function, items, batch_size=max(NUMBERS_AT_A_TIME // numbers_each, 1))
    return result
