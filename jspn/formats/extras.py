"""Any JAX array among the further arrays of a model file, which has only a few types of its own.

The name of another says what it was: ``fit/3/bfloat16`` holds bytes, and ``fit/4/key/threefry2x32`` a key's data.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.formats.native_bytes import under
from jspn.formats.native_header import TYPES


def stored(prefix: str, arrays: Sequence[Any]) -> dict[str, np.ndarray]:
    extras = {}
    for index, array in enumerate(arrays):
        name = f"{prefix}/{index}"
        if isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            name, array = f"{name}/key/{jax.random.key_impl(array)}", jax.random.key_data(array)
        array = np.asarray(array)
        if array.dtype.str not in TYPES:
            name, array = f"{name}/{array.dtype.name}", array[..., None].copy().view(np.uint8).astype(np.uint32)
        extras[name] = array
    return extras


def restored(prefix: str, extras: dict[str, np.ndarray]) -> list[Any]:
    arrays: list[Any] = []
    for name, array in under(f"{prefix}/", extras).items():
        match name.split("/")[1:]:
            case ["key", generator]:
                arrays.append(jax.random.wrap_key_data(jnp.asarray(array), impl=generator))
            case [dtype]:
                arrays.append(array.astype(np.uint8).view(jnp.dtype(dtype))[..., 0])
            case _:
                arrays.append(array)
    return arrays
