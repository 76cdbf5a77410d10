"""The hidden variables of named sums: which child a row's induced tree takes."""

import warnings
from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jspn.arrays import AnyArray, array_module
from jspn.compiling import compiled
from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.door.asking import ask, each_row, observed
from jspn.door.observations import Observations
from jspn.door.tracing import has_tracers
from jspn.engine.indexing import take_or_zero
from jspn.engine.induced_trees import InducedTrees
from jspn.engine.operations import decode, flows, values
from jspn.engine.posterior import Posterior
from jspn.engine.results import Maximize
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.hidden import Augmented, augmented
from jspn.model.params import Params
from jspn.model.sharing.addressing import Names
from jspn.planner.program import Program

ROUNDING = 8  # units in the last place, by which a path may fall short of its bound


def hidden_marginals(
    circuit: Circuit, params: Params, evidence: Rows | None = None, names: Names | None = None
) -> Annotated[Array, "rows hidden states"]:
    """p(a hidden variable takes its k-th child | evidence), for the sums with these names, or all named sums.

    Sums of one scope are one hidden variable, and those come by falling scope: for an `hmm`, position by
    position. If only some induced trees reach one, its probabilities add up to their share.

    Returns:
        (rows, hidden variables, most children), padded with 0. No evidence, or one row, drops the first axis.

    >>> clusters = jspn.named("cluster", jspn.Sum([jspn.Gaussian(0, 0, 1), jspn.Gaussian(0, 2, 1)]))
    >>> np.round(jspn.hidden_marginals(*jspn.build(clusters), [2.0]).tolist(), 2).tolist()
    [[0.12, 0.88]]
    """
    rows, hidden = observed(circuit, params, evidence), augmented(circuit, names)
    model, unknown = (hidden.circuit, hidden.params(params)), _with_states(rows, len(hidden.leaf))
    return jax.device_put(rows.on_leading_axes(ask(_marginals, *model, unknown, hidden.leaf, width=hidden.leaf.size)))


def hidden_states(
    circuit: Circuit, params: Params, evidence: Rows | None = None, names: Names | None = None
) -> Annotated[Array, "rows hidden"]:
    """The most probable states of the hidden variables of `hidden_marginals`, jointly: a Viterbi path, or a cluster.

    Missing cells and other sums are summed out. So is the padding after a sequence, where each state is then the
    most probable after the one before. A variable that the best tree does not reach has −1.

    That is exact if the other sums lie below the named ones. Otherwise, as in a mixture of HMMs or under a
    constraint, the problem is NP-hard: each row's path is checked against an upper bound, and a warning names those
    that are not proven best. Where that cannot be checked, as under `jax.jit`, there is always a warning.

    >>> clusters = jspn.named("cluster", jspn.Sum([jspn.Gaussian(0, 0, 1), jspn.Gaussian(0, 2, 1)]))
    >>> jspn.hidden_states(*jspn.build(clusters), [[0.3], [2.0]]).tolist()
    [[0], [1]]
    """
    rows, hidden = observed(circuit, params, evidence), augmented(circuit, names)
    paths = _best_paths(hidden, params, rows)
    if not hidden.is_exact:
        _warn_unless_best(hidden, params, rows, paths)
    return jax.device_put(rows.on_leading_axes(paths))


def _with_states(rows: Observations, count: int, states: np.ndarray | float = np.nan) -> Observations:
    """The rows for the augmented circuit, which has so many further columns."""
    if isinstance(rows.cells, np.ndarray):
        require_array("the rows with their hidden states", (len(rows.cells), rows.cells.shape[1] + count), 8)
    xp, logs = array_module(rows.cells), rows.log_likelihoods
    cells = xp.asarray(rows.cells, float if xp is np else xp.result_type(rows.cells, 1.0))
    cells = xp.concatenate([cells, xp.full((cells.shape[0], count), states, cells.dtype)], axis=1)
    logs = None if logs is None else array_module(logs).pad(logs, ((0, 0), (0, count), (0, 0)))
    return rows._replace(cells=cells, log_likelihoods=logs)


def _best_paths(hidden: Augmented, params: Params, rows: Observations) -> AnyArray:
    count, model = len(hidden.leaf), (hidden.circuit, hidden.params(params))
    unknown, width = _with_states(rows, count), hidden.circuit.num_variables
    states = ask(_states, *model, unknown, hidden.is_hidden, hidden.spans, width=width)[:, -count:]
    xp = array_module(states)
    return xp.where(xp.isnan(states), -1, states).astype(xp.result_type(int))


def _warn_unless_best(hidden: Augmented, params: Params, rows: Observations, paths: AnyArray) -> None:
    """To maximise at the hidden sums bounds the best path from above, and is exact where the states are given."""
    cause = "a constraint or another sum joins the hidden variables"
    if has_tracers(paths):
        warnings.warn(f"hidden_states may not give the most probable path, since {cause}", stacklevel=3)
        return
    model = hidden.circuit, hidden.params(params)
    found, bound = (
        each_row(_bound, *model, _with_states(rows, len(hidden.leaf), states), hidden.is_hidden)
        for states in (np.asarray(paths), np.nan)
    )
    in_doubt = np.flatnonzero(found < bound - ROUNDING * np.finfo(bound.dtype).eps * np.maximum(1, abs(bound)))
    if len(in_doubt):
        first, gap = in_doubt[0], (bound - found)[in_doubt[0]]
        warnings.warn(
            f"hidden_states may not give the most probable path for {len(in_doubt):,} of {bound.size:,} rows, since "
            f"{cause}. The first is row {first}, where the best is at most {gap:.3g} nats better.",
            stacklevel=3,
        )


@compiled()
def _marginals(program: Program, params: Params, evidence: Evidence, leaf: Array) -> tuple[Array, Array]:
    def of_states(leaf: Array, posterior: Posterior) -> Array:
        return take_or_zero(posterior.family_flows()[-1], leaf)

    found = flows(program, params, evidence, Partial(of_states, leaf))
    return found.answers, found.log_values


@compiled()
def _states(
    program: Program, params: Params, evidence: Evidence, is_hidden: Array, spans: Array
) -> tuple[Array, Array]:
    """For each variable the state of the best tree, or NaN. Sums under which nothing is known are summed out."""

    def of_trees(trees: InducedTrees) -> Array:
        p, is_state = trees.leaves.numbers_at(trees.leaves.program.families[-1], jnp.maximum(trees.leaf, 0))
        return jnp.where(is_state & (trees.leaf >= 0), p["state"], jnp.nan)

    program, evidence = replace(program, spans=spans), evidence.with_missing_uncounted()
    return decode(program, params, evidence, of_trees, Maximize(sums=is_hidden))


@compiled()
def _bound(program: Program, params: Params, evidence: Evidence, is_hidden: Array) -> Array:
    return values(program, params, evidence, Maximize(sums=is_hidden))
