"""The upward and the downward pass over one tile of rows.

Upward, the board fills with the log-values of terms. Downward, each is overwritten by its *flow*,
the derivative of the root's log-value in it: the posterior probability that a row's induced tree
contains the term, times the row's weight.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.chances import seeds_of, uniforms
from jspn.engine.indexing import take
from jspn.engine.leaves.tables import Reading
from jspn.engine.plan import ROOT, SPARE, Plan, Run, Stage, Weights
from jspn.engine.tiles import Tile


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


def upward(plan: Plan, weights: Weights, leaves: Array, maximize: bool = False, for_flows: bool = False) -> Ascent:
    """Adds terms up, or takes their largest. ``for_flows`` keeps what `downward` needs."""

    def step(board: Array, inputs: Any) -> tuple[Array, Any]:
        saved = []
        for stage, matrix in zip(*inputs, strict=True):
            if maximize:
                values = stage.sums.largest(matrix, stage.read(board))
            else:
                values, lines, kept = stage.sums.up(matrix, stage.read(board))
                board = stage.write(board, lines) if for_flows and lines is not None else board
                saved.append(kept if for_flows else None)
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
        board, (kept, roots) = _scan(step, board, (run, matrices))
        saved.append(kept)
    return Ascent(board, saved, roots[-1])


def downward(plan: Plan, weights: Weights, ascent: Ascent, root_flow: Array) -> tuple[Array, Any]:
    """The board of flows, and the gradient in the dense matrices, summed over rows."""

    def distribute(stage: Stage, matrix: Any, saved: Any, lines: Array, flow: Array) -> tuple[Array, Any]:
        return stage.sums.down(matrix, lines, saved, flow)

    return _descend(plan, weights, ascent, jnp.where(ascent.root == -jnp.inf, 0, root_flow), distribute)


def induced_tree(plan: Plan, weights: Weights, ascent: Ascent, key: Array | None = None, draws: Any = None) -> Array:
    """Flows of 0 and 1 that mark one tree a row: the best, or with a key the numbered ``draws`` from the posterior."""

    def distribute(stage: Stage, matrix: Any, saved: None, terms: Array, flow: Array) -> tuple[Array, None]:
        if key is not None:
            chances = uniforms(seeds_of(jax.random.fold_in(key, stage.start), 1)[0], len(terms), draws, terms.dtype)
            terms -= jnp.log(-jnp.log(chances))  # adds Gumbel noise
        return stage.sums.choose(matrix, terms, flow), None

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
    for inputs in reversed(list(zip(plan.runs, weights.matrices, ascent.saved, strict=True))):
        board, output = _scan(step, board, inputs, reverse=True)
        outputs.append(output)
    return board, tuple(outputs[::-1])


def _scan(step: Any, board: Array, inputs: Any, reverse: bool = False) -> tuple[Array, Any]:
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
