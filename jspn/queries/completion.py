"""Fills in rows: choose an induced tree, then a value from each of its leaves."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.batch import Rows
from jspn.data.chunk import Chunk
from jspn.engine.feed import map_rows
from jspn.engine.indexing import take, varying_like
from jspn.engine.kernels import ascend, each_row
from jspn.engine.passes import induced_tree
from jspn.engine.plan import Plan, Weights
from jspn.engine.tiles import Tile
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers, is_tracing
from jspn.model.params import Params
from jspn.queries.evidence import Cells, as_cells, ask, evidence_rows, fits_float32, given_possible
from jspn.queries.marginals import largest_domain

BLOCK_ROWS = 2048  # samples are drawn about this many rows at a time


def mpe(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Cells:
    """The most probable explanation by max-product: ``evidence`` with its NaNs filled in.

    It finds the best pair of a row and an induced tree. That row is the most probable one if the
    circuit `is_deterministic`. Otherwise it is an approximation, since the problem is NP-hard.

    >>> jspn.mpe(circuit, params, [[1, np.nan], [np.nan, 0]]).tolist()
    [[1.0, 1.0], [0.0, 0.0]]
    """
    known = evidence_rows(circuit, params, evidence)
    kernel = partial(_complete, key=None, size=largest_domain(circuit))
    return as_cells(circuit, ask(circuit, params, known, kernel, width=circuit.num_variables), known)


def sample(
    circuit: Circuit, params: Params, key: Array, num_samples: int | None = None, evidence: Rows | None = None
) -> Cells:
    """Exact, independent draws from p(x | evidence). Observed cells come back unchanged.

    Returns:
        (num_samples, rows, variables). No evidence, or one row, drops the rows axis, and
        ``num_samples=None`` drops the first.

    >>> draws = jspn.sample(circuit, params, jax.random.key(0), 10_000, evidence=[1, np.nan])
    >>> draws.shape, bool(abs(draws[:, 1].mean() - 0.82) < 0.02)
    ((10000, 2), True)
    """
    if not hasattr(key, "dtype") or isinstance(key, np.integer):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}")
    if num_samples is not None and not (isinstance(num_samples, int | np.integer) and num_samples >= 0):
        raise ValueError(f"num_samples must be a whole number from 0, not {num_samples!r}")
    known = evidence_rows(circuit, params, evidence)
    rows, count = known.reshape(-1, circuit.num_variables), 1 if num_samples is None else int(num_samples)
    is_traced = is_tracing(params, key, known)
    repeats = max(min(BLOCK_ROWS // len(rows), count), 1)
    block = (jnp if has_tracers(rows) else np).tile(rows, (repeats, 1))
    kernel = partial(_complete, size=largest_domain(circuit))

    def draw(index: Any) -> Any:
        width = circuit.num_variables
        (cells, log_value), _ = map_rows(
            circuit, params, block, kernel, key=jax.random.fold_in(key, index), width=width
        )
        return given_possible(cells, log_value).reshape(repeats, *known.shape)

    blocks, shape, dtype = -(-count // repeats), (count, *known.shape), params.log_weights.dtype
    if is_traced and count:

        def add_block(index: Array, draws: Array) -> Array:  # the last steps back to fit
            return jax.lax.dynamic_update_slice_in_dim(draws, as_cells(circuit, draw(index), known), index * repeats, 0)

        draws = jax.lax.fori_loop(0, blocks, add_block, varying_like(jnp.zeros(shape, dtype), params, key, known))
    else:
        draws = np.empty(shape, dtype if fits_float32(circuit) else float)
        for index in range(blocks):
            draws[index * repeats : (index + 1) * repeats] = np.asarray(as_cells(circuit, draw(index), known))[
                : count - index * repeats
            ]
        draws = jax.device_put(draws) if fits_float32(circuit) else draws
    return draws[0] if num_samples is None else draws


@compiled("size")
def _complete(plan: Plan, params: Params, rows: Chunk, key: Array | None, size: int) -> Any:
    """Draws with a ``key``; takes the best without."""

    def visit(plan: Plan, params: Params, weights: Weights, tile: Tile) -> tuple[Array, Array]:
        keys = None if key is None else jax.random.split(jax.random.fold_in(key, tile.start), 2 + len(plan.families))
        ascent = ascend(plan, params, weights, tile, maximize=key is None)
        flows = plan.leaf_readers.pull(induced_tree(plan, weights, ascent, None if keys is None else keys[0]))
        probs = plan.tables.distributions(params.log_weights, flows, size)
        scores = probs if keys is None else jnp.log(probs) + jax.random.gumbel(keys[1], probs.shape, probs.dtype)
        cells = scores.argmax(1).astype(probs.dtype)
        for index, each in enumerate(plan.families):
            p, is_chosen = each.chosen(params.leaves, flows, len(cells))
            if keys is None:
                values = jax.vmap(jax.vmap(each.family.mode))(p)
            else:
                values = jax.vmap(jax.vmap(each.family.sample))(p, jax.random.split(keys[2 + index], is_chosen.shape))
            cells = cells.at[each.columns].set(
                jnp.where(is_chosen, values.astype(cells.dtype), take(cells, each.columns))
            )
        return jnp.where(jnp.isnan(tile.x), cells, tile.x), ascent.root

    return each_row(plan, params, rows, visit, key, maximize=key is None)
