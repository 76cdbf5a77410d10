"""The three operations. All queries and rules are written on them, and know nothing of what runs them.

The gradient of `values` is `flows` with the cotangents as row weights. All other derivatives are JAX's own, of the
XLA passes.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jspn.compiling import compiled, varying_like
from jspn.data.evidence import Evidence
from jspn.engine.backends import on_backend, runs_natively
from jspn.engine.distributions import Leaves
from jspn.engine.induced_trees import InducedTrees
from jspn.engine.native import operations as native
from jspn.engine.native.sizes import is_large_products, rows_in_a_call
from jspn.engine.posterior import Posterior
from jspn.engine.pullback import with_pullback
from jspn.engine.results import NOWHERE, Flows, Maximize
from jspn.engine.statistics import Needs
from jspn.engine.xla import operations as xla
from jspn.engine.xla.tiles import Tile, over_tiles
from jspn.model.params import Params, widened
from jspn.planner.program import Program

T = TypeVar("T")


def values(program: Program, params: Params, evidence: Evidence, maximize: Maximize = NOWHERE) -> Array:
    """(rows,): log f of each row."""
    if maximize is not NOWHERE:
        return _values(program, params, evidence, maximize)[0]
    return _differentiable_values(*_inputs_and_constants(program, params, evidence))


def summed_values(program: Program, params: Params, evidence: Evidence) -> Array:
    """Σ weight · `values`. It is one number, so one pass up and down gives it with its whole gradient."""
    inputs, constants = _inputs_and_constants(program, params, evidence)
    return _summed_values(inputs, varying_like(evidence.weight.astype(inputs[0].log_weights.dtype), inputs), constants)


def flows(
    program: Program,
    params: Params,
    evidence: Evidence,
    answer: Callable[[Posterior], T] | None = None,
    needs: Needs | None = None,
) -> Flows[T]:
    """A pass up and down: an ``answer`` from the posterior of each row, and the `Statistics` that a rule ``needs``.

    An answer that uses traced arrays must be a `jax.tree_util.Partial` of them.
    """
    _check_shapes(program, evidence)
    answer = answer if answer is None or isinstance(answer, Partial) else Partial(answer)
    in_xla, natively = (partial(each.flows, needs=needs) for each in (xla, native))
    if needs and is_large_products(program):
        return in_xla(program, params, evidence, answer)
    return on_backend(in_xla, natively, program, params, evidence, answer)


def decode(
    program: Program,
    params: Params,
    evidence: Evidence,
    answer: Callable[[InducedTrees], T],
    maximize: Maximize = NOWHERE,
    log_kept: Array | None = None,
) -> tuple[T, Array]:
    """An ``answer`` from one induced tree for each row, and the log-value at the root.

    Each sum and table takes its best child, or if the evidence has seeds draws one from its posterior. Then
    ``log_kept`` may say what share of each table entry is left to draw from. A small change leaves the tree as it
    is, so only the answer's use of the leaves has a derivative.
    """
    _check_shapes(program, evidence)
    fixed, rows, log_kept = lax.stop_gradient((params, evidence, log_kept))
    trees = on_backend(xla.decode, native.decode, program, fixed, rows, maximize, log_kept)
    leaves = Leaves.of(program, params, evidence)

    def visit(rows: Evidence, _: None, entry: Array, leaf: Array | None = None) -> tuple[T, None]:
        leaf = jnp.zeros_like(entry, jnp.int32) if leaf is None else leaf
        return answer(InducedTrees(leaves, Tile.of(rows, leaves), leaf.T, entry.T)), None

    if trees.leaf is None:  # the entries are all there is to the answer
        return over_tiles(None, rows, visit, None, leaves.params, beside=(trees.entry,))[0], trees.log_values
    size = rows_in_a_call(program, len(params.log_weights), True) if runs_natively(program) else program.tile
    answers, _ = over_tiles(size, rows, visit, None, leaves.params, beside=(trees.entry, trees.leaf))
    return answers, trees.log_values


def edge_values(program: Program, params: Params, evidence: Evidence) -> tuple[Array, Array]:
    """`values` of one row, at the edges too: (weights,) of log wᵢⱼ·fⱼ, up to a constant for each sum; and log f."""
    _check_shapes(program, evidence)
    return xla.edge_values(program, params, evidence)


def _check_shapes(program: Program, evidence: Evidence) -> None:
    rows, count = evidence.num_rows, program.num_variables
    chex.assert_shape([evidence.cells, evidence.weight], [(rows, count), (rows,)])
    if program.soft is not None or evidence.log_potentials is not None:
        assert program.soft is not None, "this program was not planned for soft evidence"
        chex.assert_shape(evidence.log_potentials, (rows, count, program.largest_domain))


def _values(program: Program, params: Params, evidence: Evidence, maximize: Maximize = NOWHERE) -> tuple[Array, Array]:
    """Each row's log-value, and their weighted sum."""
    _check_shapes(program, evidence)
    return on_backend(xla.values, native.values, program, params, evidence, maximize)


# What log f is differentiated in: the parameters, and by name those arrays of the evidence that hold floats.
Differentiable = tuple[Params, dict[str, Array]]
Constants = tuple[Program, Evidence]


def _inputs_and_constants(program: Program, params: Params, evidence: Evidence) -> tuple[Differentiable, Constants]:
    params, names = widened(params), ["log_factors", "log_potentials", "leaf_potentials"]
    names += ["cells"] * (bool(program.families) and jnp.issubdtype(evidence.cells.dtype, jnp.floating))
    arrays = {
        name: array.astype(params.log_weights.dtype) for name in names if (array := getattr(evidence, name)) is not None
    }
    inputs = varying_like((params._replace(leaves=params.leaves or {}), arrays), evidence)
    return inputs, (program, lax.stop_gradient(evidence))


def _gradient(inputs: Differentiable, constants: Constants, weight: Array) -> tuple[Differentiable, Flows]:
    """The gradient of Σ weight · log f in the inputs, and the flows that it comes from."""
    (params, arrays), (program, evidence) = inputs, constants

    def of_row(posterior: Posterior) -> tuple[Array | None, Array | None]:
        return posterior.cell_gradients() if "cells" in arrays else None, posterior.flows.soft

    answer = of_row if "cells" in arrays or "log_potentials" in arrays else None
    found = flows(program, params, replace(evidence, weight=weight, **arrays), answer, "gradient")
    of_cells, of_potentials = found.answers or (None, None)
    of_factors = jnp.broadcast_to(jnp.where(found.log_values == -jnp.inf, 0, weight)[:, None], evidence.cells.shape)
    gradients = {
        "cells": of_cells,
        "log_factors": of_factors,
        "log_potentials": of_potentials,
        "leaf_potentials": found.missing,
    }
    return (
        found.statistics.gradient,
        {name: array for name, array in gradients.items() if name in arrays and array is not None},
    ), found


_differentiable_values: Callable[[Differentiable, Constants], Array] = with_pullback(
    lambda inputs, constants: _values(constants[0], inputs[0], replace(constants[1], **inputs[1]))[0],
    compiled()(lambda inputs, constants, cotangent: _gradient(inputs, constants, cotangent)[0]),
)


@jax.custom_jvp
def _summed_values(inputs: Differentiable, weight: Array, constants: Constants) -> Array:
    return _values(constants[0], inputs[0], replace(constants[1], weight=weight, **inputs[1]))[1]


@_summed_values.defjvp
def _summed_values_jvp(
    primals: tuple[Differentiable, Array, Constants], tangents: tuple[object, ...]
) -> tuple[Array, Array]:
    inputs, weight, constants = primals
    gradient, found = _gradient(inputs, constants, weight)
    of_weight = jnp.where(found.log_values == -jnp.inf, 0, found.log_values)
    parts = jax.tree.map(lambda gradient, change: (gradient * change).sum(), (gradient, of_weight), tangents[:2])
    return found.statistics.log_value, jax.tree.reduce(jnp.add, parts)
