"""Reads and sets the parameters of named nodes, in the terms of their constructors."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jspn.arrays import AnyArray, array_module
from jspn.derivatives import safe_log
from jspn.door.tracing import on_host
from jspn.errors import NO_COMPLEX, StructureError
from jspn.graph.dag import FAMILY, INDICATOR, PRODUCT, SUM, TABLE
from jspn.model.circuit import Circuit
from jspn.model.params import Params, check_shapes, precision_of
from jspn.model.sharing.addressing import Name, distributions_named, nodes_named
from jspn.model.sharing.shared_weights import Layout
from jspn.queries.zero_entries import log_pairs, undefined_at, with_differentiable_zeros
from jspn.tables.labelled_arrays import LabelledArray, has_labels
from jspn.variables.variable import names_of

SHARED = -1  # beside the kinds of node
ROUNDING = 1e-4  # labelled probabilities that miss 1 by less are complete, so that any absent label has 0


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
    place, params = _place(circuit, name), on_host(params)
    xp = array_module(params)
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
    # The derivative in a weight of 0 may be NaN, and must not reach its logarithm.
    return {key: xp.where(log_weights == -np.inf, 0, xp.exp(log_weights))}


def set_params(circuit: Circuit, params: Params, name: Name, **values: Any) -> Params:
    """New `Params` in which a node, and those tied to it, have these values, shaped as in `get_params` or broadcast.

    It traces, so a network can supply the values, and under `jax.vmap` each row can have its own.
    Sums and tables also take ``log_weights`` and ``log_probs``, which keep the digits of tiny weights. Use those to
    train beside fixed zeros: the derivative in a weight of 0 is NaN if a network has dropped its branches, or if the
    evidence is all but impossible without it. A table in pandas is read by its labels.

    An entry that a constraint or a network has as 0 must stay so. Where the values are traced, a constraint keeps
    it at 0, and a network's parameters become NaN if it is not.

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
    ((key, value),), xp = values.items(), array_module(on_host(values))
    if key.endswith("probs") and has_labels(value):
        value = _by_labels(circuit, place, f"the {key} of {name!r}", value, is_linear=key == "probs")
    value = _shaped(name, key, value, positions.shape[:-1] if key == "p" else positions.shape, precision_of(params), xp)
    is_held = np.zeros(positions.shape, bool) if is_sum or circuit.hard_zeros is None else circuit.hard_zeros[positions]
    if xp is jnp:
        return _with_traced(params, place, key, value, is_held)

    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.stack([1 - value, value], axis=-1) if key == "p" else value
        log_weights = value if key.startswith("log_") else np.log(weights)
    if not (log_weights < np.inf).all():
        raise StructureError(f"{name!r} cannot have these {key}: a weight would be negative, infinite or NaN")
    if (is_revived := is_held & (log_weights > -np.inf)).any():
        entry = np.argwhere(is_revived)[0].tolist()
        cause = (
            f"its entry {entry} was 0, and was compiled away. To keep it, build or load with drop_zeros=False"
            if place.layout
            else "a constraint rules out the values at which it is 0"
        )
        raise StructureError(f"{name!r} cannot have these {key}: {cause}")
    return params._replace(log_weights=_written(params.log_weights, positions, log_weights))


def _with_traced(params: Params, place: "_Weights", key: str, value: Array, is_held: np.ndarray) -> Params:
    """Nothing can be raised here, so what cannot be known is NaN. ``is_held`` marks the entries that must stay 0."""
    is_log, is_value_held = key.startswith("log_"), is_held[..., 1] if key == "p" else is_held
    if is_log:
        entries = value
    else:
        lifted = with_differentiable_zeros(value, (value == 0) & ~is_value_held)
        entries = log_pairs(lifted) if key == "p" else safe_log(lifted)
    kept = jnp.where(is_held, -np.inf, entries) if is_held.any() else entries
    log_weights = _written(params.log_weights, place.positions, kept)
    if place.layout and is_held.any():  # the circuit lacks the branches that such an entry would need
        log_weights = jnp.where((is_held & (entries != -np.inf)).any(), jnp.nan, log_weights)
        if not is_log:
            log_weights += undefined_at(value, (value == 0) & is_value_held).astype(log_weights.dtype)
    return params._replace(log_weights=log_weights)


def _by_labels(circuit: Circuit, place: "_Weights", what: str, table: Any, is_linear: bool) -> np.ndarray:
    """A table in pandas, in the order of its variables' values. Stacked leaves go by position."""
    names, layout = names_of(circuit.variables), place.layout
    row_tolerance = ROUNDING if is_linear and (layout is None or layout.is_conditional) else None
    if layout is not None and layout.scope is not None and len(layout.scope) == place.positions.ndim:
        array = LabelledArray.of(what, table, [names[each] for each in layout.scope], names)
        return array.in_order_of([circuit.variables[each] for each in layout.scope], row_tolerance)
    if place.variable is None:
        raise StructureError(
            f"{what} have labels, but in a stack, a mixture, a product or a part of a model, a table does not record "
            "its variables. Set it in the model that it came from, or pass an array in the order of get_params"
        )
    stacked = ["the leaves"] * (np.ndim(table) - 1)
    array = LabelledArray.of(what, table, [*stacked, names[place.variable]], names)
    array = array._replace(labels=(*[None] * len(stacked), array.labels[-1]))
    return array.in_order_of([circuit.variables[place.variable].coded] * array.values.ndim, row_tolerance)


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
    xp = array_module(on_host((params, values)))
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
    layout: Layout | None = None  # if they are a network's table, or a stack of such
    variable: int | None = None  # that of the first leaf, if they are tables at leaves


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
        shape, layout = shared.shape_of(found.flat[0]), shared.layouts[found.flat[0]]
        if other := next((shared.labels[each] for each in found.flat if shared.shape_of(each) != shape), None):
            raise StructureError(f"{labels[0]!r} and {other!r} differ in shape, so {name!r} cannot stack them")
        positions = (circuit.weight_offsets[-1] + shared.entries_of(found.ravel())).reshape((*found.shape, *shape))
        return _Weights(positions, "probs" if layout else key, layout)
    variable = int(circuit.graph.variable[nodes.flat[0]]) if kind == TABLE else None
    return _Weights(circuit.weights_of(nodes.ravel()).reshape(*nodes.shape, -1), key, variable=variable)


def _shaped(name: Name, key: str, value: ArrayLike, shape: tuple[int, ...], dtype: np.dtype, xp: ModuleType) -> Any:
    if xp.iscomplexobj(xp.asarray(value)):
        raise StructureError(f"the {key} of {name!r} are complex, but {NO_COMPLEX}")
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
