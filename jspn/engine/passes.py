"""The upward and the downward pass over one tile of rows.

Upward, the board fills with the log-values of terms. Downward, each is overwritten by its *flow*,
the derivative of the root's log-value in it: the posterior probability that a row's induced tree
contains the term, times the row's weight.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.chances import gumbel_noise, no_noise
from jspn.engine.indexing import take, varying_like
from jspn.engine.leaves.tables import Reading
from jspn.engine.plan import ROOT, SPARE, Plan, Run, Stage, Weights
from jspn.engine.shared import SharedSums
from jspn.engine.tiles import Tile

Marked = Callable[[Stage], Array]  # (sums, rows), of Booleans


class Ascent(NamedTuple):
    board: Array
    saved: list[Any]  # what each run kept for the way down
    root: Array  # (rows,)


def leaf_values(
    plan: Plan, weights: Weights, tile: Tile, tilt: Array | None = None, reading: Reading | None = None
) -> Array:
    """The values of all groups of leaves: the tables', and then each family's.

    ``tilt`` has a log-factor for each leaf, which applies where the leaf's cell is missing.
    """
    tables = weights.tables if tilt is None else plan.tables.tilted(weights.tables, tilt)
    values = plan.tables.up(tables, tile, reading or plan.tables.read(tile))
    for each, prepared in zip(plan.families, weights.families, strict=True):
        if tilt is not None:
            prepared = prepared._replace(unobserved=prepared.unobserved + take(tilt, each.node))
        values.append(each.up(prepared, tile))
    return jnp.concatenate(values)


def upward(
    plan: Plan, weights: Weights, leaves: Array, maximize: bool | Marked = False, for_flows: bool = False
) -> Ascent:
    """Adds terms up, or takes the largest, at all sums or marked ones. ``for_flows`` keeps what `downward` needs."""

    def step(board: Array, inputs: Any) -> tuple[Array, Any]:
        saved = []
        for stage, matrix in zip(*inputs, strict=True):
            if maximize is True:
                values = stage.sums.largest(matrix, stage.read(board))
            else:
                values, lines, kept = stage.sums.up(matrix, stage.read(board))
                board = stage.write(board, lines) if for_flows and lines is not None else board
                saved.append(kept if for_flows else None)
            if callable(maximize):
                values = jnp.where(maximize(stage), stage.sums.largest(matrix, stage.read(board)), values)
            board = stage.readers.push(board, values)
        return board, (saved, values[0])  # the last is the root; to read it off the board, XLA would copy that

    board = plan.leaf_readers.fill(weights.bias, leaves)
    if (count := plan.num_steps) is not None:

        def rise(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            board, (_, root) = step(carry[0], _standard_step(plan, count - 1 - index))
            return board, root

        board, root = lax.fori_loop(0, count, rise, (board, leaves[0]))
        return Ascent(board, [[None]], root)
    saved = []
    for run, matrices in zip(plan.runs, weights.matrices, strict=True):
        own, shared = _apart(run, matrices)
        board, (kept, roots) = _scan(partial(_with_shared, step, shared), board, (run, own))
        saved.append(kept)
    return Ascent(board, saved, roots[-1])


def downward(
    plan: Plan,
    weights: Weights,
    ascent: Ascent,
    root_flow: Array,
    stopped: Callable[[Stage, Array], Array] | None = None,
) -> tuple[Array, Any]:
    """The board of flows, and the gradient in the dense matrices, summed over rows. ``stopped`` may cut flows off."""

    def distribute(stage: Stage, matrix: Any, saved: Any, lines: Array, flow: Array) -> tuple[Array, Any]:
        return stage.sums.down(matrix, lines, saved, flow if stopped is None else stopped(stage, flow))

    return _descend(plan, weights, ascent, jnp.where(ascent.root == -jnp.inf, 0, root_flow), distribute)


def induced_tree(plan: Plan, weights: Weights, ascent: Ascent, key: Array | None = None, draws: Any = None) -> Array:
    """Flows of 0 and 1 that mark one tree a row: the best, or with a key the numbered ``draws`` from the posterior."""

    def distribute(stage: Stage, matrix: Any, saved: None, terms: Array, flow: Array) -> tuple[Array, None]:
        noise = no_noise if key is None else gumbel_noise(jax.random.fold_in(key, stage.start), draws)
        return stage.sums.choose(matrix, terms, flow, noise), None

    nothing = [[None] * len(run) for run in plan.runs]
    return _descend(plan, weights, ascent._replace(saved=nothing), jnp.ones_like(ascent.root), distribute)[0]


def _descend(
    plan: Plan, weights: Weights, ascent: Ascent, root_flow: Array, distribute: Callable[..., tuple[Array, Any]]
) -> tuple[Array, Any]:
    def step(board: Array, inputs: Any) -> tuple[Array, Any]:
        outputs = []
        for stage, matrix, saved in reversed(list(zip(*inputs, strict=True))):
            term_flow, output = distribute(stage, matrix, saved, stage.read(board), stage.readers.pull(board))
            board = stage.write(board, term_flow)
            outputs.append(output)
        return board, tuple(outputs[::-1])

    board, outputs = ascent.board.at[SPARE : ROOT + 1].set(jnp.stack([jnp.zeros_like(root_flow), root_flow])), []
    if plan.num_steps is not None:

        def fall(index: Array, board: Array) -> Array:
            return step(board, (*_standard_step(plan, index), [None]))[0]

        return lax.fori_loop(0, plan.num_steps, fall, board), ((None,),)
    for run, matrices, saved in reversed(list(zip(plan.runs, weights.matrices, ascent.saved, strict=True))):
        board, output = _scan_down(step, board, run, matrices, saved)
        outputs.append(output)
    return board, tuple(outputs[::-1])


def _scan_down(step: Any, board: Array, run: Run, matrices: tuple[Any, ...], saved: list[Any]) -> tuple[Array, Any]:
    """The gradient in a shared matrix is added up over the steps, and the others are stacked."""
    own, shared = _apart(run, matrices)

    def add_step(carry: tuple[Array, Any], inputs: Any) -> tuple[Any, Any]:
        board, outputs = _with_shared(step, shared, carry[0], inputs)
        stacked, added = _apart(run, outputs)
        return (board, jax.tree.map(jnp.add, carry[1], added)), stacked

    counted = (matrix if kept is not None else None for matrix, kept in zip(shared, saved, strict=True))
    zeros = tuple(None if matrix is None else jnp.zeros_like(matrix.log) for matrix in counted)
    (board, added), stacked = _scan(add_step, (board, varying_like(zeros, board)), (run, own, saved), reverse=True)
    return board, _joined(stacked, added)


def _apart(run: Run, of_stages: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Those that differ from step to step, and those that all steps share. Each has ``None`` for the others."""
    pairs = [
        (None, each) if isinstance(stage.sums, SharedSums) else (each, None)
        for stage, each in zip(run, of_stages, strict=True)
    ]
    own, shared = zip(*pairs, strict=True)
    return own, shared


def _joined(own: tuple[Any, ...], shared: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(first if second is None else second for first, second in zip(own, shared, strict=True))


def _with_shared(step: Any, shared: tuple[Any, ...], board: Array, inputs: Any) -> Any:
    run, own, *others = inputs
    return step(board, (run, _joined(own, shared), *others))


def _scan(step: Any, board: Any, inputs: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan` over the steps of a run."""
    length = len(inputs[0][0].start)
    if length == 1:
        board, outputs = step(board, jax.tree.map(lambda array: array[0], inputs))
        return board, jax.tree.map(lambda array: array[None], outputs)
    return lax.scan(step, board, inputs, reverse=reverse)


def _standard_step(plan: Plan, from_last: Array) -> tuple[Run, tuple[None]]:
    """The inputs of one step of a standard plan, whose first steps are padding. Its one stage is sparse."""
    (run,) = plan.runs
    return jax.tree.map(lambda array: take(array, len(array) - 1 - from_last), run), (None,)
