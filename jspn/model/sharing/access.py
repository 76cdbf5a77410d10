"""Reads and sets the parameters of named nodes, in the terms of their constructors."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jspn.derivatives import quotient, safe_log
from jspn.errors import StructureError
from jspn.graph.dag import FAMILY, INDICATOR, PRODUCT, SUM
from jspn.model.circuit import Circuit
from jspn.model.params import Params, check_shapes, precision_of
from jspn.model.sharing.addressing import Name, distributions_named, nodes_named
from jspn.tracing import AnyArray, has_tracers

SHARED = -1  # beside the kinds of node


def get_params(circuit: Circuit, params: Params, name: Name) -> dict[str, Any]:
    """The free parameters of a node, as its constructor takes them: ``weights``, ``probs``, ``p``, ``mean``, ``std``, …

    ``"gate"`` gives those of ``"gate/0"``, ``"gate/1"``, … stacked in order, and of ``"gate/0/0"``, … on two axes.
    A ``*`` stands for any one part, as in ``"gate/*/1"``.
    A node's number serves as its name. Weights come as they are, normalised or not. It traces.

    >>> normals = [jspn.named(f"height/{k}", jspn.Gaussian(0, 160 + 15 * k, 7)) for k in range(2)]
    >>> jspn.get_params(*jspn.build(jspn.Sum(normals)), "height")["mean"].round().tolist()
    [160.0, 175.0]
    """
    check_shapes(circuit, params)
    place, xp = _place(circuit, name), jnp if has_tracers(params) else np
    if isinstance(place, np.ndarray):
        leaves = _Leaves(circuit, params, place, xp)
        return leaves.family.arguments(leaves.free, leaves.fixed, leaves.offset, xp)
    positions, key = place.positions, place.key
    log_weights = (
        params.log_weights if positions.max() < circuit.num_weights else circuit.all_weights(params.log_weights)
    )
    log_weights = _read(log_weights, positions, xp)
    if key == "p":
        return {"p": xp.exp(log_weights[..., 1] - xp.logaddexp(log_weights[..., 0], log_weights[..., 1]))}
    return {key: xp.exp(log_weights)}


def set_params(circuit: Circuit, params: Params, name: Name, **values: Any) -> Params:
    """New `Params` in which a node, and those tied to it, have these values, shaped as in `get_params` or broadcast.

    It traces, so a network can supply the values, and under `jax.vmap` each row can have its own.
    Sums and tables also take ``log_weights`` and ``log_probs``, which keep the digits of tiny weights. An entry of a
    table that a constraint or a network has as 0 must stay so; where the values are traced, it does.

    >>> coin = jspn.build(jspn.named("coin", jspn.Bernoulli(0, 0.5)))
    >>> def heads(p):
    ...     return jspn.log_prob(coin.circuit, jspn.set_params(*coin, "coin", p=p), jnp.ones(1))
    >>> np.exp(jax.vmap(heads)(jnp.array([0.25, 0.75]))).round(2).tolist()
    [0.25, 0.75]
    """
    check_shapes(circuit, params)
    if isinstance(place := _place(circuit, name), np.ndarray):
        return _with_leaves(circuit, params, name, place, values)
    positions, is_sum = place.positions, place.key == "weights"
    if positions.max() >= circuit.num_weights:
        raise StructureError(f"{name!r} is a product of shared tables, so set those by their own names")
    keys = ["weights", "log_weights"] if is_sum else ["probs", "log_probs", *["p"] * (positions.shape[-1:] == (2,))]
    if len(values) != 1 or not values.keys() <= set(keys):
        raise StructureError(f"{name!r} takes one of {', '.join(keys)}; not {' and '.join(values) or 'nothing'}")
    ((key, value),), xp = values.items(), jnp if has_tracers(values) else np
    value = _shaped(name, key, value, positions.shape[:-1] if key == "p" else positions.shape, precision_of(params), xp)
    with np.errstate(divide="ignore", invalid="ignore"):
        if key == "p":
            log_weights = np.log(np.stack([1 - value, value], axis=-1)) if xp is np else _log_pairs(value)
        else:
            log_weights = value if key.startswith("log_") else np.log(value) if xp is np else safe_log(value)
    if xp is np and not (log_weights < np.inf).all():
        raise StructureError(f"{name!r} cannot have these {key}: a weight would be negative, infinite or NaN")
    if not is_sum and circuit.hard_zeros is not None:
        is_zero = circuit.hard_zeros[positions]
        if xp is np and (log_weights[is_zero] > -np.inf).any():
            entry = list(map(int, np.argwhere(is_zero & (log_weights > -np.inf))[0]))
            cause = (
                f"its entry {entry} was 0, and was compiled away. To keep it, build or load with drop_zeros=False"
                if place.is_of_network
                else "a constraint rules out the values at which it is 0"
            )
            raise StructureError(f"{name!r} cannot have these {key}: {cause}")
        log_weights = xp.where(is_zero, -np.inf, log_weights)
    return params._replace(log_weights=_written(params.log_weights, positions, log_weights))


@jax.custom_jvp
def _log_pairs(p: Array) -> Array:
    return safe_log(jnp.stack([1 - p, p], axis=-1))


@_log_pairs.defjvp
def _log_pairs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivatives are taken before the pairs are stacked, since XLA is slow on so short an axis."""
    (p,), (change,) = primals, tangents
    return _log_pairs(p), jnp.stack(
        [change * quotient(-jnp.ones_like(p), 1 - p), change * quotient(jnp.ones_like(p), p)], axis=-1
    )


class _Leaves:
    """Some leaves of one family, with the shape of ``nodes`` first."""

    def __init__(self, circuit: Circuit, params: Params, nodes: np.ndarray, xp: ModuleType) -> None:
        index = int(circuit.graph.kind[nodes.flat[0]]) - FAMILY
        (self.family, fixed, _), self.name = circuit.leaf_sets[index], circuit.leaf_sets[index].name
        self.rows = np.searchsorted(circuit.owners_of(index), circuit.owner[nodes])
        self.free = {key: _read(array, self.rows, xp) for key, array in params.leaves[self.name].items()}
        self.fixed: dict[str, Any] = {key: array[self.rows] for key, array in fixed.items()}
        self.offset = xp.asarray(
            circuit.schema.offset[circuit.graph.variable[nodes]], float if xp is np else precision_of(params)
        )


def _with_leaves(circuit: Circuit, params: Params, name: Name, nodes: np.ndarray, values: dict[str, Any]) -> Params:
    xp = jnp if has_tracers(params, values) else np
    leaves = _Leaves(circuit, params, nodes, xp)
    old = leaves.family.arguments(leaves.free, leaves.fixed, leaves.offset, xp)
    if not values or not values.keys() <= old.keys():
        raise StructureError(f"{name!r} takes {', '.join(old) or 'no values'}; not {' and '.join(values) or 'nothing'}")
    given = {key: _shaped(name, key, value, old[key].shape, precision_of(params), xp) for key, value in values.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        changed = leaves.family.from_arguments(given, leaves.free, leaves.fixed, leaves.offset, xp)
    for value in changed.values() if xp is np else ():
        is_vector = np.ndim(value) > nodes.ndim  # which may have zeros, and so −∞
        if not ((value < np.inf) if is_vector else np.isfinite(value)).all():
            raise StructureError(f"{name!r} is a {leaves.name}, which cannot have this {' or '.join(values)}")
    own = params.leaves[leaves.name]
    written = {key: _written(own[key], leaves.rows, value) for key, value in changed.items()}
    return params._replace(leaves=params.leaves | {leaves.name: own | written})


class _Weights(NamedTuple):
    positions: np.ndarray  # in `Circuit.all_weights`, shaped as the values are
    key: str
    is_of_network: bool = False


def _place(circuit: Circuit, name: Name) -> _Weights | np.ndarray:
    """The weights that a name addresses, or else its parametric leaves."""
    nodes, found, shared = nodes_named(circuit, name), distributions_named(circuit, name), circuit.shared
    labels = [circuit.name_of(node) for node in nodes.flat]
    kinds = circuit.graph.kind[nodes]
    counts = circuit.weights_read[nodes]
    if shared is not None and found.size:
        labels += [shared.labels[each] for each in found.flat]
        kinds, counts = np.append(kinds, np.full(found.size, SHARED)), np.append(counts, shared.lengths[found])
    kind, count = kinds.flat[0], counts.flat[0]
    if (differs := (kinds != kind) | (counts != count)).any():
        raise StructureError(
            f"{labels[0]!r} and {labels[differs.argmax()]!r} differ in kind or shape, so {name!r} cannot stack them"
        )
    if kind >= FAMILY:
        return nodes
    if kind in (PRODUCT, INDICATOR):
        raise StructureError(f"{circuit.where(nodes.flat[0])} is a product or an indicator, and has no parameters")
    is_listed = any(names is not None and labels[0] in names.pairs for names in (circuit.naming, shared))
    key = "weights" if kind == SUM else "p" if count == 2 and not is_listed else "probs"
    if shared is not None and found.size:
        shape, is_of_network = shared.shape_of(found.flat[0]), shared.layouts[found.flat[0]] is not None
        if other := next((shared.labels[each] for each in found.flat if shared.shape_of(each) != shape), None):
            raise StructureError(f"{labels[0]!r} and {other!r} differ in shape, so {name!r} cannot stack them")
        positions = (circuit.weight_offsets[-1] + shared.entries_of(found.ravel())).reshape((*found.shape, *shape))
        return _Weights(positions, "probs" if is_of_network else key, is_of_network)
    return _Weights(circuit.weights_of(nodes.ravel()).reshape(*nodes.shape, -1), key)


def _shaped(name: Name, key: str, value: ArrayLike, shape: tuple[int, ...], dtype: np.dtype, xp: ModuleType) -> Any:
    array: AnyArray = xp.asarray(value, float if xp is np else dtype)
    if array.ndim > len(shape) or any(
        have not in (1, want) for have, want in zip(array.shape[::-1], shape[::-1], strict=False)
    ):
        raise StructureError(f"the {key} of {name!r} have the shape {shape}, not {array.shape}; use jax.vmap for many")
    return xp.broadcast_to(array, shape)


def _read(array: AnyArray, places: np.ndarray, xp: ModuleType) -> Any:
    return np.asarray(np.asarray(array)[places], float) if xp is np else jnp.asarray(array)[places]


def _written(array: Array, places: np.ndarray, values: AnyArray) -> Array:
    """Under `vmap`, a slice or a gather is much faster than a scatter."""
    array, places = jnp.asarray(array), places.ravel()
    values = jnp.asarray(values, array.dtype).reshape(len(places), *array.shape[1:])
    if np.ptp(places) + 1 > len(places):
        return array.at[places].set(values, unique_indices=True)
    in_order = values if (np.diff(places) > 0).all() else values[np.argsort(places)]
    return lax.dynamic_update_slice_in_dim(array, in_order, int(places.min()), 0)
