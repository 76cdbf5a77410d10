"""Keeps the weights that are exactly 0."""

import jax
import jax.numpy as jnp

from jspn.leaves.base import Arrays
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.families import FamilyArrays, families_of
from jspn.model.params import Params
from jspn.model.weights import scaled_to_one


def with_zeros_of(circuit: Circuit, old: Params, new: Params) -> Params:
    """``new``, normalised again without the weights and the bins that are 0 in ``old``."""
    new = masked(old, new)
    leaves = _normalized(families_of(circuit), new) if circuit.leaf_sets else new.leaves
    return masked(old, Params(scaled_to_one(circuit, new.log_weights), leaves))  # an empty node stays empty


@compiled()
def masked(old: Params, new: Params) -> Params:
    """``new``, with the zeros of ``old``."""
    result: Params = jax.tree.map(lambda old, new: jnp.where(old == -jnp.inf, -jnp.inf, new), old, new)
    return result


@compiled()
def _normalized(families: tuple[FamilyArrays, ...], params: Params) -> dict[str, Arrays]:
    return {each.name: each.normalized(params.leaves, params.log_weights.dtype) for each in families}
