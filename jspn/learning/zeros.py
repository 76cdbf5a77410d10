"""Keeps the weights that are exactly 0."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from jspn.compiling import compiled
from jspn.model.circuit import Circuit
from jspn.model.families import families_of, normalized_leaves
from jspn.model.params import Params
from jspn.model.weights import scaled_to_one

T = TypeVar("T")


def with_zeros_of(circuit: Circuit, old: Params, new: Params) -> Params:
    """``new``, normalised again without the weights, and the masses of histograms, that are 0 in ``old``."""
    new = masked(old, new)
    leaves = normalized_leaves(families_of(circuit), new) if circuit.leaf_sets else new.leaves
    return masked(old, Params(scaled_to_one(circuit, new.log_weights), leaves))  # an empty node stays empty


@compiled()
def masked(old: T, new: T) -> T:
    """``new``, with the zeros of ``old``."""
    result: T = jax.tree.map(lambda old, new: jnp.where(old == -jnp.inf, -jnp.inf, new), old, new)
    return result
