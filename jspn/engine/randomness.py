"""Random numbers that depend on a key, a place and the number of a sample, and on nothing else.

So a key gives the same samples however they are cut into blocks, padded or sharded.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.random import threefry_2x32
from numpy.typing import DTypeLike

from jspn.tracing import AnyArray, varying_like

Noise = Callable[[Array], Array]  # from log-values (choices, rows) to scores, of which the highest is chosen


def seeds_of(key: Array, count: int) -> Array:
    """(count, 2), all in one call of the cipher, since each call takes long to compile."""
    return jax.random.bits(key, (count, 2), jnp.uint32)


def uniforms(seed: Array, places: int, samples: Array, dtype: DTypeLike) -> Array:
    """(places, samples), strictly between 0 and 1. Each round of the cipher serves two places."""
    pairs = jnp.arange(-(-places // 2), dtype=jnp.uint32)
    counters = jnp.stack(jnp.broadcast_arrays(pairs[:, None], samples.astype(jnp.uint32)[None]))
    bits = threefry_2x32(*varying_like((seed, counters))).swapaxes(0, 1).reshape(-1, samples.shape[0])[:places]
    digits = min(int(jnp.finfo(dtype).nmant), 32)
    return ((bits >> (32 - digits)).astype(dtype) + 0.5) * 2.0**-digits


def keys_of(seed: Array, places: AnyArray, samples: Array) -> Array:
    """A JAX key for each place and sample, as (places, samples)."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    of_samples = jax.vmap(jax.random.fold_in, (None, 0))
    return jax.vmap(lambda place: of_samples(jax.random.fold_in(key, place), samples))(places)


def gumbel(seed: Array, places: int, samples: Array, dtype: DTypeLike) -> Array:
    """(places, samples). With this added to log-values, each is the highest in proportion to its value."""
    return -jnp.log(-jnp.log(uniforms(seed, places, samples, dtype)))
