"""The numbers of an SPN, and the pair of a circuit with them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import is_on_cpu
from jspn.compiling import compiled
from jspn.errors import NO_COMPLEX, StructureError
from jspn.leaves.base import Arrays
from jspn.model.circuit import Circuit


class Params(NamedTuple):
    """The parameters of a circuit: a pytree without constraints, which optax can optimise.

    Attributes:
        log_weights: y = log w for every sum edge and table entry, in node order; tied nodes have
            theirs once. −∞ is weight 0.
        leaves: For each parametric family, by name, a dict of arrays with one row a leaf.

    >>> params
    Params(log_weights=float32[10], leaves={})
    """

    log_weights: Array
    leaves: dict[str, Arrays]

    def __repr__(self) -> str:
        def short(leaf: Array) -> str:
            return f"{leaf.dtype}{list(leaf.shape)}" if hasattr(leaf, "dtype") else repr(leaf)

        leaves = str(jax.tree.map(short, self.leaves)).replace("'", "")
        return f"Params(log_weights={short(self.log_weights)}, leaves={leaves})"


class Model(NamedTuple):
    """A circuit with its parameters. Functions take the two apart, so pass ``*model``.

    >>> print(f"{jspn.log_prob(*jspn.Model(circuit, params), [1, 1]):.3f}")
    -0.892
    """

    circuit: Circuit
    params: Params

    def _repr_html_(self) -> str:
        return self.circuit._repr_html_()


def default_float() -> np.dtype:
    """float32, or float64 where the user has enabled it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def precision_of(params: Params) -> np.dtype:
    """The type that the passes compute in. Half precision could not tell the codes 300 and 301 apart."""
    return default_float() if params.log_weights.dtype == np.float64 else np.dtype(np.float32)


def widened(params: Params) -> Params:
    dtype = precision_of(params)
    result: Params = jax.tree.map(lambda leaf: leaf if leaf.dtype == dtype else leaf.astype(dtype), params)
    return result


def in_types_of(like: Params, params: Params) -> Params:
    """Back from `widened`, so that a step keeps the types of its parameters."""

    def narrowed(old: Array, new: Array) -> Array:
        is_kept = old.dtype == new.dtype or not jax.dtypes.issubdtype(old.dtype, np.floating)
        return new if is_kept else new.astype(jax.dtypes.canonicalize_dtype(old.dtype))

    return Params(
        narrowed(like.log_weights, params.log_weights), jax.tree.map(narrowed, like.leaves or {}, params.leaves or {})
    )


def as_params(log_weights: np.ndarray, leaves: dict[str, dict[str, np.ndarray]]) -> Params:
    """Puts host arrays on the device, in the default precision."""
    with jax.ensure_compile_time_eval():
        params = Params(log_weights, leaves)  # type: ignore[arg-type]
        return jax.tree.map(lambda array: jax.device_put(np.asarray(array, default_float())), params)


def check_shapes(circuit: Circuit, params: Params) -> None:
    if not isinstance(circuit, Circuit) or not isinstance(params, Params):
        raise TypeError(
            f"expected a Circuit and its Params, not {type(circuit).__name__} and "
            f"{type(params).__name__}; pass a Model as *model"
        )
    expected = circuit.derived(
        "shapes",
        lambda: (
            (circuit.num_weights,),
            {each.name: jax.tree.map(np.shape, each.initial) for each in circuit.leaf_sets},
        ),
    )
    found = np.shape(params.log_weights), jax.tree.map(np.shape, params.leaves) if params.leaves else {}
    if found != expected:
        raise StructureError(
            f"the parameters are not this circuit's: their shapes are {found}, not {expected}. "
            "Use jax.vmap for several sets of parameters."
        )
    if np.iscomplexobj(params.log_weights):
        raise StructureError(f"the log-weights are complex, but {NO_COMPLEX}")
    for family, arrays in (params.leaves or {}).items():
        for name, array in arrays.items():
            if np.iscomplexobj(array):
                raise StructureError(f"the {name} of the {family} leaves is complex, but {NO_COMPLEX}")


def check_values(circuit: Circuit, params: Params) -> None:
    """Raises at a NaN or +∞ among concrete parameters. Unless there is one, they stay on their device."""
    arrays = [leaf for leaf in jax.tree.leaves(params) if leaf.size]
    with jax.core.eval_context():
        if all(np.asarray(leaf).max() < np.inf for leaf in arrays) if is_on_cpu() else is_valid(params):
            return
    log_weights = np.asarray(params.log_weights)
    bad = ~(log_weights < np.inf)
    if bad.any():
        position = int(bad.argmax())
        node = np.searchsorted(circuit.weight_offsets, position, "right") - 1
        where = circuit.where(int(node)) if node < circuit.num_nodes else "a shared distribution"
        raise StructureError(f"{where}: log_weights[{position}] is {log_weights[position]}")
    for index, leaves in enumerate(circuit.leaf_sets):
        for name, array in params.leaves[leaves.name].items():
            bad = ~(np.asarray(array) < np.inf)
            if bad.any():
                node = circuit.owners_of(index)[np.argwhere(bad)[0, 0]]
                raise StructureError(f"{circuit.where(node)}: the {name} of this {leaves.name} is NaN or infinite")


@compiled()
def is_valid(params: Params) -> Array:
    """Whether nothing is NaN or +∞."""
    return jnp.stack([(leaf < jnp.inf).all() for leaf in jax.tree.leaves(params)]).all()
