"""Tables and indicators of variables with few values, as products of matrices with one-hot features."""

from typing import NamedTuple

import jax
from jax import Array, lax

from jspn.engine.indexing import Index, contract, take
from jspn.engine.sizes import limits

MISSING = -1
ONE, ZERO, ABSENT = range(3)  # an entry this far past the weights is an indicator's 1, a 0, or of no leaf of the group
SLICE_FEATURES, MAX_FEATURES = 1024, 6144  # more features than the latter would leave the cache


def blocks_in_a_slice(blocks: int, features: int) -> int:
    """How many matrices are multiplied at a time. The planner pads their number to a multiple."""
    is_whole = blocks * features <= MAX_FEATURES or not limits().is_cpu
    return blocks if is_whole else max(SLICE_FEATURES // features, 1)


class Features(NamedTuple):
    """Feature k of block b is 1 where ``variable[b, k]`` has ``value[b, k]``.

    Every value has its own feature. One fewer and a bias would be faster, but the subtraction
    would lose small counts, which decide the likelihood of rare rows.
    """

    variable: Index  # (blocks, features)
    value: Index  # (blocks, features)
    entry: Index  # (blocks, groups, features): what the matrix holds

    def of(self, codes: Array) -> Array:
        """(blocks, features, rows)."""
        return (take(codes, self.variable) == self.value[..., None].astype(codes.dtype)).astype(codes.dtype)


class TableBlocks(NamedTuple):
    observed: Features  # entries are positions in log_weights, or past them
    missing: Features  # entries are leaves, followed by padding

    @property
    def is_sliced(self) -> bool:
        return blocks_in_a_slice(*self.observed.value.shape) < len(self.observed.value)

    def times(self, subscripts: str, left: Array, features: Features, codes: Array, made: Array | None = None) -> Array:
        """``left`` times the features of ``codes``. Unless they are ``made``, that is done a slice at a time."""
        if not self.is_sliced:
            return contract(subscripts, left, features.of(codes) if made is None else made)
        size = blocks_in_a_slice(*self.observed.value.shape)
        slices = jax.tree.map(
            lambda array: array.reshape(-1, size, *array.shape[1:]), (left, features._replace(entry=None))
        )
        products = lax.map(lambda own: contract(subscripts, own[0], own[1].of(codes)), slices)
        return products.reshape(len(left), *products.shape[2:])
