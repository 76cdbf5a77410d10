"""Tables and indicators of variables with few values, as products of matrices with one-hot features."""

from typing import NamedTuple

from jax import Array, lax

from jspn.engine.indexing import Index, contract, take

MISSING = -1
SLICE_FEATURES, MAX_FEATURES = 1024, 6144  # more features than the latter would leave the cache


def blocks_in_a_slice(blocks: int, features: int) -> int:
    """How many matrices are multiplied at a time. The planner pads their number to a multiple."""
    return blocks if blocks * features <= MAX_FEATURES else max(SLICE_FEATURES // features, 1)


class Features(NamedTuple):
    """Feature k of block b is 1 where ``variable[b, k]`` has ``value[b, k]``.

    Every value has its own feature. One fewer and a bias would be faster, but the subtraction
    would lose small counts, which decide the likelihood of rare rows.
    """

    variable: Index  # (blocks, features)
    value: Index  # (blocks, features)
    entry: Index  # (blocks, groups, features): what the matrix holds


class TableBlocks(NamedTuple):
    observed: Features  # entries are positions in log_weights, followed by log 1, log 0 and "absent"
    missing: Features  # entries are leaves, followed by padding

    def times(self, subscripts: str, left: Array, features: Features, codes: Array) -> Array:
        """``left`` times the features of ``codes``, which are made a slice of blocks at a time."""

        def multiply(inputs: tuple[Array, Array, Array]) -> Array:
            left, variable, value = inputs
            return contract(subscripts, left, (take(codes, variable) == value[..., None]).astype(codes.dtype))

        inputs, size = (left, features.variable, features.value), blocks_in_a_slice(*self.observed.value.shape)
        if size == len(left):
            return multiply(inputs)
        slices = lax.map(multiply, tuple(array.reshape(-1, size, *array.shape[1:]) for array in inputs))
        return slices.reshape(len(left), *slices.shape[2:])
