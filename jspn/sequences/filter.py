"""The forward recursion of an HMM, one step at a time."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.checks import encode_cells
from jspn.data.evidence import Evidence
from jspn.data.schema import Schema
from jspn.data.variables import Variable
from jspn.derivatives import finite, safe_log
from jspn.errors import DataError
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.sequences.chain import Chain
from jspn.sequences.channels import Channel, TableChannel, channel_of
from jspn.settings import require_count
from jspn.tables.frames import is_named_row
from jspn.tables.rows import as_numbers
from jspn.tables.sequences import channels_of, stacked
from jspn.tracing import AnyArray, compiled, has_tracers


class FilterState(NamedTuple):
    posterior: Array  # (states,): of the latest step; before the first, the start
    log_prob: Array  # of all steps so far
    predicted: Array  # (states,): of the next step
    rounding: Array  # what `log_prob` lacks of the exact sum, so that it does not drift


class Forecast(NamedTuple):
    states: Array  # (steps, states)
    mean: Array  # (steps[, channels]); a symbol counts as its code
    probs: Array  # (steps[, channels], largest domain); NaN for a channel that has no symbols


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Filter:
    """A pytree with pure methods."""

    start: Array
    transition: Array
    components: Array
    channels: tuple[Channel, ...]
    variables: tuple[Variable, ...] = field(metadata={"static": True})  # of one step

    def init(self) -> FilterState:
        zero = jnp.zeros((), self.start.dtype)
        return FilterState(self.start, zero, self.start, zero)

    def update(self, state: FilterState, cells: Any) -> FilterState:
        """With one more step: a cell, or one for each channel. NaN is missing.

        A step that is impossible makes ``log_prob`` −∞, and leaves the posterior at what was predicted.
        """
        return _update(self, state, *encode_cells(Schema(self.variables), self._as_row(cells), self.start.dtype))

    def forecast(self, state: FilterState, steps: int = 1) -> Forecast:
        """Of each of the next steps, given all so far."""
        require_count(1, steps=steps)
        return _forecast(self, state.predicted, steps=steps)

    def _as_row(self, cells: Any) -> AnyArray:
        names = channels_of(self.variables) or ()
        if isinstance(cells, dict) or is_named_row(cells):
            if unknown := [key for key in dict(cells) if key not in names]:
                raise DataError(f"the hmm has no channel {unknown[0]!r}; their names are {list(names)}")
            cells = [cells.get(name) for name in names]
        row = jnp.asarray(cells) if has_tracers(cells) else stacked([cells if np.ndim(cells) else [cells]], ())
        if row.size != len(self.variables):
            raise DataError(
                f"a step has {len(self.variables)} cells, but this has {row.size}; use jax.vmap for several"
            )
        row = row.reshape(1, -1)
        return row if row.dtype != object else np.asarray(as_numbers(row[None] if names else row, self.variables))


def hmm_filter(circuit: Circuit, params: Params) -> Filter:
    """Follows a sequence of any length, at a constant cost for each step. It works under `jit`, `vmap` and `scan`.

    ``init()`` gives the first state, and ``update(state, cells)`` the next. A state has the ``posterior`` of the latest
    step's hidden states, and the ``log_prob`` of all steps so far. ``forecast(state, steps)`` gives, for each coming
    step, the distribution of its hidden ``states``, its ``mean``, and the ``probs`` of its symbols.

    >>> model = jspn.hmm([[0, 1, 1, 0]], num_states=2)
    >>> follow = jspn.hmm_filter(*model)
    >>> state = follow.update(follow.update(follow.init(), 0), 1)
    >>> bool(np.isclose(state.log_prob, jspn.log_prob(*model, [0, 1]))), follow.forecast(state, 5).probs.shape
    (True, (5, 2))
    """
    chain = Chain.of(circuit, params, "hmm_filter")
    channels = tuple(channel_of(chain, index) for index in range(chain.leaves.shape[1]))
    names = channels_of(circuit.variables) or ()
    variables = tuple(replace(variable, channels=names) for variable in circuit.variables[: len(channels)])
    start, transition = map(chain.probabilities, ("start", "transition"))
    return Filter(start, transition, chain.components(), channels, variables)


@compiled()
def _update(own: Filter, state: FilterState, cells: AnyArray, log_factors: AnyArray | None) -> FilterState:
    joint, log_scale = _joint(own, state.predicted, Evidence(cells, np.ones(1)).as_floats(own.start.dtype)[0])
    total = joint.sum()
    posterior = jnp.where(total == 0, state.predicted, joint / jnp.where(total == 0, 1, total))
    added = safe_log(total) + log_scale + (0 if log_factors is None else log_factors.sum()) + state.rounding
    log_prob = state.log_prob + added
    rounding = lax.stop_gradient(jnp.where(log_prob == -jnp.inf, 0, added - (log_prob - state.log_prob)))
    return FilterState(posterior, log_prob, jnp.matmul(posterior, own.transition, precision="highest"), rounding)


def _joint(own: Filter, predicted: Array, cells: Array) -> tuple[Array, Array | float]:
    """The probability of each state with these cells, over a scale whose logarithm follows."""
    if len(own.channels) == 1 and isinstance(table := own.channels[0], TableChannel):  # which needs no logarithms
        return predicted * (own.components * table.at(cells[0])).sum(1), 0.0
    log_joint = safe_log(predicted[:, None] * own.components)
    for index, channel in enumerate(own.channels):
        log_joint += channel.log_at(cells[index])
    top = finite(lax.stop_gradient(log_joint).max())
    return jnp.exp(log_joint - top).sum(1), top


@compiled("steps")
def _forecast(own: Filter, predicted: Array, *, steps: int) -> Forecast:
    def advance(states: Array, _: None) -> tuple[Array, Array]:
        return jnp.matmul(states, own.transition, precision="highest"), states

    states = lax.scan(advance, predicted, length=steps)[1]
    weights, schema = states[..., None] * own.components[None], Schema(own.variables)

    def averaged(values: Array) -> Array:
        return jnp.einsum("tsm,...sm->t...", weights, values, precision="highest")

    def probs_of(channel: Channel, variable: Variable) -> Array:
        if not (variable.is_table and isinstance(channel, TableChannel)):
            return jnp.full((steps, schema.largest_domain), jnp.nan, states.dtype)
        return jnp.pad(averaged(channel.probs[:-2]), ((0, 0), (0, schema.largest_domain - len(channel.values))))

    mean = jnp.stack([averaged(channel.means()) for channel in own.channels], 1) + schema.offset[None]
    probs = jnp.stack(list(map(probs_of, own.channels, own.variables)), 1)
    return Forecast(states, mean, probs) if channels_of(own.variables) else Forecast(states, mean[:, 0], probs[:, 0])
