"""Random starting points."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jspn.arrays import AnyArray
from jspn.columns.lookups import Lookups, lookup_log_scales
from jspn.compiling import compiled
from jspn.model.circuit import Circuit
from jspn.model.families import FamilyArrays, constrain, families_of
from jspn.model.params import Params, default_float
from jspn.model.weights import normalized_with_zeros


def random_params(circuit: Circuit, key: Array) -> Params:
    """Weights drawn uniformly from (0, 1] and normalised at each node. Works under `jax.vmap`.

    Parametric leaves are scattered around the parameters that they were built with. A constraint, or a model
    that was made from one, keeps the zeros that it was built with, and a built-in function still holds.

    >>> keys = jax.random.split(jax.random.key(0), 4)
    >>> jax.vmap(lambda key: jspn.random_params(circuit, key))(keys).log_weights.shape
    (4, 10)
    """
    initial = {leaf_set.name: leaf_set.initial for leaf_set in circuit.leaf_sets}
    drawn = _drawn(families_of(circuit), initial, key, num_weights=circuit.num_weights)
    log_weights = drawn.log_weights
    if Lookups.of(circuit).is_fixed.any():
        log_weights += lookup_log_scales(circuit).astype(log_weights.dtype)
    log_weights = normalized_with_zeros(circuit, log_weights, circuit.hard_zeros_in(None))
    return constrain(circuit, drawn._replace(log_weights=log_weights))


@compiled("num_weights")
def _drawn(
    families: tuple[FamilyArrays, ...], initial: Mapping[str, Mapping[str, AnyArray]], key: Array, *, num_weights: int
) -> Params:
    """Random log-weights that are not yet normalised, and leaves around their ``initial`` parameters."""
    dtype, leaves = default_float(), {}
    for index, each in enumerate(families):
        numbers = each.numbers(initial, dtype)
        keys = jax.random.split(jax.random.fold_in(key, index), len(next(iter(numbers.values()), ())))
        scattered = jax.vmap(partial(each.family.scatter, free=tuple(sorted(initial[each.name]))))(numbers, keys)
        leaves[each.name] = scattered | jax.vmap(each.family.normalize)(numbers | scattered)
    return Params(jnp.log1p(-jax.random.uniform(key, (num_weights,), dtype)), leaves)
