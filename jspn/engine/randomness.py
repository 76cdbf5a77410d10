"""Random numbers that depend on a key, the number of a sample and a place, and on nothing else.

So a key gives the same samples however they are cut into blocks, padded or sharded, and on either back end. They are
hashes: a tree needs a variate at every node that it has, and JAX's cipher would cost more than all the rest.
"""

from dataclasses import replace
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jspn.arrays import AnyArray
from jspn.compiling import varying_like
from jspn.data.evidence import Evidence

GOLDEN = np.uint32(0x9E3779B9)  # keeps a key of zeros from giving zeros


class Purpose(IntEnum):
    """What a variable may need random bits for."""

    TABLE_ENTRY = 0
    WITHIN_CODE = 1
    SOFT_VALUE = 2
    FAMILY_KEY = 3  # and the next, since a key has two words


def with_seeds(evidence: Evidence, key: Array) -> Evidence:
    """Gives each row the seed of its number, so that `decode` draws its tree."""
    assert evidence.number is not None
    words, (first,) = list(jax.random.key_data(key)), varying_like([evidence.number.astype(jnp.uint32)], key)
    for word in words:
        first = _mixed(first ^ word) + GOLDEN
    second = first
    for word in reversed(words):
        second = _mixed(second + word) ^ GOLDEN
    return replace(evidence, seeds=jnp.stack([first, second], axis=1))


def at_sums(seeds: Array, nodes: AnyArray, dtype: DTypeLike) -> Array:
    """(nodes, rows) of variates strictly between 0 and 1. The seeds are (2, rows)."""
    return _as_uniform(_bits(seeds, 2 * nodes), dtype)


def at_variables(seeds: Array, count: int, purpose: Purpose, dtype: DTypeLike) -> Array:
    """Likewise, for each of so many variables."""
    return _as_uniform(_bits_of_variables(seeds, jnp.arange(count), count, purpose), dtype)


def family_keys(seeds: Array, variables: AnyArray, count: int) -> Array:
    """(variables, rows) of JAX keys, for some of so many variables."""
    words = [_bits_of_variables(seeds, variables, count, Purpose.FAMILY_KEY + word) for word in range(2)]
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")


def ranks_by_chance(shares: Array, running: Array, bound: Array, position: Array, length: int) -> Array:
    """Highest at the first positive share whose running total is above the bound, or failing that at the last."""
    return jnp.where(shares > 0, jnp.where(running > bound, 2 * length - position, 1 + position), 0)


def drawn_by(variates: Array, shares: Array) -> Array:
    """A position on the second axis, in proportion to the shares there. The variates lack that axis."""
    running, position = jnp.cumsum(shares, 1), jax.lax.broadcasted_iota(jnp.int32, shares.shape, 1)
    return ranks_by_chance(shares, running, variates[:, None] * running[:, -1:], position, shares.shape[1]).argmax(1)


def _bits_of_variables(seeds: Array, variables: AnyArray, count: int, purpose: int) -> Array:
    return _bits(seeds, 2 * (int(purpose) * count + variables) + 1)


def _bits(seeds: Array, places: AnyArray) -> Array:
    seeds, words = varying_like((seeds, jnp.asarray(places, jnp.uint32)))
    return _mixed(_mixed(words[:, None] ^ seeds[:1]) + seeds[1:])


def _mixed(bits: Array) -> Array:
    """A permutation of 32 bits in which each input bit flips each output bit half the time (Wellons's lowbias32)."""
    bits = (bits ^ (bits >> 16)) * jnp.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def _as_uniform(bits: Array, dtype: DTypeLike) -> Array:
    digits = min(int(jnp.finfo(dtype).nmant), 32)
    return ((bits >> (32 - digits)).astype(dtype) + 0.5) * 2.0**-digits
