"""Samples: choose an induced tree, then a value from each of its leaves."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.compiling import compiled, varying_like
from jspn.data.axes import errors_on_axes, is_symbolic
from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.derivatives import safe_log
from jspn.door.answers import handed_back, quantiles_of
from jspn.door.asking import Cells, each_row, given_possible, observed
from jspn.door.observations import Observations
from jspn.door.tracing import is_tracing
from jspn.engine.distributions import Leaves
from jspn.engine.induced_trees import InducedTrees
from jspn.engine.operations import decode
from jspn.engine.randomness import Purpose, with_seeds
from jspn.graph.size import require_array
from jspn.leaves.base import Arrays, Family
from jspn.model.circuit import Circuit
from jspn.model.params import Params, precision_of
from jspn.model.sharing.untying import untied
from jspn.planner.program import Program
from jspn.queries.intervals import Event
from jspn.queries.rejection import accepted_samples, traced_accepted_samples
from jspn.queries.restriction import Restriction
from jspn.variables.differences import Differences, orders_of
from jspn.variables.relations import Order

# Samples are made about this many at a time. A compiled loop costs little for each block, and a Python loop more.
TRACED_BLOCK, CONCRETE_BLOCK = 2**10, 2**13


def sample(
    circuit: Circuit,
    params: Params,
    key: Array,
    num_samples: int | None = None,
    evidence: Rows | None = None,
    *,
    event: Mapping[Any, Any] | None = None,
) -> Cells:
    """Exact, independent samples from p(x | evidence). Observed cells come back unchanged.

    A key gives the same samples inside and outside `jax.jit`. The derivative of a sample is that of its
    leaves' values, with its induced tree held fixed.

    With an ``event``, as `event_log_prob` takes it, the samples are given that too. So they are given the loose
    orders among `Circuit.relations`, by rejection.

    Returns:
        (num_samples, …, variables), with the leading axes of the evidence, if it has any.
        ``num_samples=None`` drops the first axis.

    >>> samples = jspn.sample(circuit, params, jax.random.key(0), 10_000, evidence=[1, np.nan])
    >>> samples.shape, bool(abs(samples[:, 1].mean() - 0.82) < 0.02)
    ((10000, 2), True)
    """
    return samples_given_orders(circuit, params, key, num_samples, evidence, event, orders_of(circuit.variables))


def samples_given_orders(
    circuit: Circuit,
    params: Params,
    key: Array,
    num_samples: int | None,
    evidence: Rows | None,
    event: Mapping[Any, Any] | None = None,
    orders: Sequence[Order] = (),
) -> Cells:
    """`sample`, with a choice of the orders to keep. With none, the samples follow `log_prob`."""
    if not hasattr(key, "dtype") or isinstance(key, np.integer):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}")
    if num_samples is not None and not (isinstance(num_samples, int | np.integer) and num_samples >= 0):
        raise ValueError(f"num_samples must be a whole number from 0, not {num_samples!r}")
    rows, count = observed(circuit, params, evidence), 1 if num_samples is None else int(num_samples)
    if not is_symbolic(rows.cells.shape[0]):
        require_array("the samples", (count, *rows.leading, circuit.num_variables))
    model = untied(circuit, params) if event else (circuit, params)  # an event keeps other parts of tied tables
    with errors_on_axes(rows.leading):
        samples = _samples(*model, key, rows, count, Event.of(circuit, event or {}), orders)
    shape = *([] if num_samples is None else [count]), *rows.leading, circuit.num_variables
    return handed_back(circuit.schema, samples.reshape(shape))


def _samples(
    circuit: Circuit, params: Params, key: Array, rows: Observations, count: int, event: Event, orders: Sequence[Order]
) -> AnyArray:
    """(samples, rows, variables). A block has several draws for each row, and every draw has a number."""
    (num_rows, num_variables), is_traced = rows.cells.shape, is_tracing(params, key, rows, event)
    if not count:
        return (jnp if is_traced else np).zeros((0, num_rows, num_variables))
    most = TRACED_BLOCK if is_traced else CONCRETE_BLOCK
    repeats = 1 if is_symbolic(num_rows) else int(np.clip(most // num_rows, 1, count))
    restriction = event.restriction if event.intervals else None
    cause = "the event" if is_traced or np.isnan(rows.cells).all() else "the event, with this evidence,"

    xp = jnp if is_traced else np

    def draw(rows: Observations, number: AnyArray) -> AnyArray:
        found = each_row(
            _drawn_codes, circuit, params, rows._replace(draws=number), key, restriction, width=num_variables
        )
        (drawn, levels), log_value = jax.tree.map(lambda each: each.reshape(*number.shape, *each.shape[1:]), found)
        log_value = xp.where(event.agrees(rows.cells), log_value[:, 0], -np.inf)
        codes = given_possible(circuit, params, drawn, log_value, cause if restriction else "the evidence")
        return quantiles_of(circuit.schema, codes, levels, rows.cells[:, None], event.intervals)

    def from_sample(first: int | Array) -> AnyArray:
        number = (first * num_rows + xp.arange(repeats * num_rows, dtype=np.int32)).reshape(repeats, num_rows).T
        if not orders:
            return draw(rows, number).swapaxes(0, 1)
        accepted = traced_accepted_samples if is_traced else accepted_samples
        return accepted(draw, orders, Differences.of(circuit.variables), rows, number).swapaxes(0, 1)

    if repeats == count:
        return from_sample(0)
    starts = np.minimum(np.arange(0, count, repeats, dtype=np.int32), count - repeats)  # the last steps back to fit
    if is_traced:
        like = jax.eval_shape(from_sample, starts[0])
        zeros = varying_like(jnp.zeros_like(rows.cells, like.dtype)[None].repeat(count, 0), params, key)

        def add_block(samples: Array, first: Array) -> tuple[Array, None]:
            return lax.dynamic_update_slice_in_dim(samples, from_sample(first), first, 0), None

        return lax.scan(add_block, zeros, jnp.asarray(starts))[0]
    samples = np.empty((count, num_rows, num_variables), precision_of(params) if circuit.schema.fits_float32 else float)
    for first in starts.tolist():
        samples[first : first + repeats] = from_sample(first)
    return samples


@compiled()
def _drawn_codes(
    program: Program, params: Params, evidence: Evidence, key: Array, event: Restriction | None
) -> tuple[tuple[Array, Array | None], Array]:
    """A code for each variable, and a uniform variate for its place among the values of that code."""
    log_kept = None
    if event is not None:
        leaves = Leaves.of(program, params)
        evidence, log_kept = event.applied(leaves, evidence), safe_log(event.share_kept(leaves, *leaves.entries()))

    def of_trees(trees: InducedTrees) -> tuple[Array, Array | None]:
        levels = None if program.codes.is_empty else trees.variates(Purpose.WITHIN_CODE)
        return trees.samples(_from_whole_leaf if event is None else event.draw), levels

    return decode(program, params, with_seeds(evidence, key), of_trees, log_kept=log_kept)


def _from_whole_leaf(family: type[Family], variable: Array, key: Array, p: Arrays) -> Array:
    return family.sample(p, key)
