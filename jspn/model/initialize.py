"""Random starting points."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jspn.errors import StructureError
from jspn.model.circuit import Circuit
from jspn.model.families import constrain, families_of
from jspn.model.params import Params, default_float
from jspn.model.weights import normalize_locally


def random_params(circuit: Circuit, key: Array) -> Params:
    """Weights drawn uniformly from (0, 1] and normalised at each node. Works under `jax.vmap`.

    Parametric leaves are scattered around the parameters that they were built with. A constraint, or a model
    that was made from one, keeps the zeros that it was built with.

    >>> keys = jax.random.split(jax.random.key(0), 4)
    >>> jax.vmap(lambda key: jspn.random_params(circuit, key))(keys).log_weights.shape
    (4, 10)
    """
    if circuit.has_hard_zeros and circuit.hard_zeros is None:
        raise StructureError(
            "this constraint was pickled without its parameters by an earlier jspn, and so does not know its zeros; "
            "use jspn.Model(circuit, params).circuit"
        )
    dtype = default_float()
    uniform = jax.random.uniform(key, (circuit.num_weights,), dtype)
    leaves = {}
    for index, (leaf_set, each) in enumerate(zip(circuit.leaf_sets, families_of(circuit), strict=True)):
        initial = each.numbers({each.name: leaf_set.initial}, dtype)
        keys = jax.random.split(jax.random.fold_in(key, index), len(circuit.owners_of(index)))
        scattered = jax.vmap(partial(each.family.scatter, free=tuple(sorted(leaf_set.initial))))(initial, keys)
        leaves[each.name] = scattered | jax.vmap(each.family.normalize)(initial | scattered)
    return constrain(circuit, Params(normalize_locally(circuit, jnp.log1p(-uniform)), leaves))
