"""The leading axes of rows: any number of them, whose lengths may be symbolic, as under `jax.export`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np

from jspn.arrays import AnyArray
from jspn.errors import DataError


def is_symbolic(length: int) -> bool:
    """Whether the length of an axis is not known yet. It then has no `len`, and cannot be compared."""
    return bool(jax.export.is_symbolic_dim(length))


def flattened(rows: AnyArray, trailing: int = 1) -> AnyArray:
    """With one axis of rows before the last ``trailing`` axes."""
    if rows.ndim == 1 + trailing:
        return rows
    return rows.reshape(math.prod(rows.shape[:-trailing]), *rows.shape[-trailing:])


def common_leading_axes(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """What the leading axes of two arguments broadcast to."""
    try:
        return tuple(jnp.broadcast_shapes(*shapes.values()))
    except (ValueError, TypeError):
        counts = [f"{name} has {' × '.join(map(str, shape))}" for name, shape in shapes.items()]
        raise DataError(f"{counts[0]} rows, but {counts[1]}") from None


@contextmanager
def errors_on_axes(leading: tuple[int, ...]) -> Iterator[None]:
    """An error about a `flattened` row that is raised in this block gives its index on each leading axis."""
    try:
        yield
    except DataError as error:
        if error.row is not None and len(leading) > 1:
            index = tuple(map(int, np.unravel_index(error.row, leading)))
            error.args = (str(error).replace(f"row {error.row}", f"row {index}", 1),)
        raise
