"""The forward recursion of an HMM, one step at a time."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.data.evidence import Evidence
from jspn.data.schema import Schema
from jspn.derivatives import safe_logsumexp
from jspn.door.sequences import Channels, channels_of
from jspn.door.steps import encode_steps, one_step, series_as_numbers
from jspn.door.tracing import as_array
from jspn.errors import DataError
from jspn.graph.size import require_memory
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.sequences.belief import Belief
from jspn.sequences.chain import Chain
from jspn.sequences.channels import Channel, CodeChannel, channel_of
from jspn.sequences.transitions import Transitions, transitions_of
from jspn.settings import require_count
from jspn.variables.variable import Variable


class HMMFilterState(NamedTuple):
    posterior: Array  # (states,): of the latest step; before the first, the start
    log_prob: Array  # of all steps so far
    belief: Belief  # about the next step
    rounding: Array  # what `log_prob` lacks of the exact sum, so that it does not drift

    @property
    def predicted(self) -> Array:
        """The distribution of the next step's hidden state."""
        return self.belief.probs


class Steps(NamedTuple):
    """Steps as the leaves see them, from `HMMFilter.encode`. `lax.scan` takes them one at a time."""

    cells: AnyArray  # (…, channels): the numbers that leaves see, as in `Evidence`
    log_factor: AnyArray  # (…): log p(values | codes)


class Forecast(NamedTuple):
    states: Array  # (steps, states)
    mean: AnyArray  # (steps[, channels]); a symbol counts as its code
    probs: Array  # (steps[, channels], largest domain); NaN for a channel that has no symbols


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class HMMFilter:
    """The filter of one HMM: a pytree with pure methods."""

    log_start: Array
    transitions: Transitions
    log_components: Array
    channels: tuple[Channel, ...]
    variables: tuple[Variable, ...] = field(metadata={"static": True})  # of one step
    # Variables are equal whatever their channels are called, so this keeps the compiled code of two filters apart.
    channel_names: Channels = field(metadata={"static": True})  # empty if steps have no axis of channels

    def __getstate__(self) -> dict[str, Any]:
        """The fields, without what is cached."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _schema(self) -> Schema:
        return Schema(self.variables)

    def init(self) -> HMMFilterState:
        return _init(self)

    def update(self, state: HMMFilterState, cells: Any) -> HMMFilterState:
        """The state after one more step: a cell, one for each channel, or a step from `encode`. NaN is missing.

        A step that is impossible makes ``log_prob`` −∞, and leaves the posterior at what was predicted.
        """
        step = cells if isinstance(cells, Steps) else self._encoded(one_step(cells, self.variables))
        if step.cells.size != len(self.variables):
            raise DataError(f"update takes one step, but these have the shape {step.cells.shape}; use jax.lax.scan")
        return _update(self, state, step)

    def encode(self, series: Any) -> Steps:
        """The steps of one series, in any form that `hmm` takes, ready for `lax.scan` to pass to `update`.

        Labels become codes, and large numbers are centred in float64, before JAX rounds them to float32.
        """
        return self._encoded(series_as_numbers(series, self.variables))

    def forecast(self, state: HMMFilterState, steps: int = 1) -> Forecast:
        """The distribution of each of the next steps, given all so far.

        Outside `jit`, the means of channels that lie far from 0 are a float64 NumPy array, which keeps their digits.
        """
        require_count(1, steps=steps)
        schema = self._schema
        bytes_each = (len(self.log_start) + len(schema) * (1 + schema.largest_domain)) * self.log_start.dtype.itemsize
        bytes_each += 8 * len(schema) * bool(schema.centre.any())  # for the means in float64
        require_memory(f"a forecast of {steps:,} steps", int(steps) * bytes_each)
        centred = _forecast(self, state, steps=int(steps))
        if not schema.centre.any():
            return centred
        centre = schema.centre[None] if self.channel_names else schema.centre
        # NumPy would end the process if it read a result that had run out of memory. To wait for it raises an error.
        return centred._replace(mean=as_array(jax.block_until_ready(centred.mean)) + centre)

    def _encoded(self, numbers: AnyArray) -> Steps:
        return Steps(*encode_steps(self._schema, numbers))


def hmm_filter(circuit: Circuit, params: Params) -> HMMFilter:
    """Follows a sequence of any length, at a constant cost for each step. It works under `jit`, `vmap` and `scan`.

    ``init()`` gives the first state, and ``update(state, cells)`` the next. A state has the ``posterior`` of the latest
    step's hidden states, and the ``log_prob`` of all steps so far. ``forecast(state, steps)`` gives, for each coming
    step, the distribution of its hidden ``states``, its ``mean``, and the ``probs`` of its symbols.
    ``encode(series)`` prepares a frame, labels or large numbers for a `scan` of ``update``.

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
    transitions = transitions_of(chain.log_probs("transition"))
    return HMMFilter(chain.log_probs("start"), transitions, chain.log_components(), channels, variables, names)


@compiled()
def _init(own: HMMFilter) -> HMMFilterState:
    belief, zero = Belief.of(own.log_start), jnp.zeros((), own.log_start.dtype)
    return HMMFilterState(belief.probs, zero, belief, zero)


@compiled()
def _update(own: HMMFilter, state: HMMFilterState, step: Steps) -> HMMFilterState:
    dtype, belief = own.log_start.dtype, state.belief
    cells = Evidence(step.cells.reshape(1, -1), np.ones(1)).as_floats(dtype)[0]
    log_likelihoods, log_scale = _log_likelihoods(own, belief, cells)
    posterior, log_evidence, belief = own.transitions.step(belief, log_likelihoods)

    # Kahan's summation, so that a long series does not round away its latest steps.
    added = log_evidence + log_scale + step.log_factor.sum().astype(dtype) + state.rounding
    log_prob = state.log_prob + added
    rounding = lax.stop_gradient(jnp.where(log_prob == -jnp.inf, 0, added - (log_prob - state.log_prob)))
    return HMMFilterState(posterior, log_prob, belief, rounding)


def _log_likelihoods(own: HMMFilter, belief: Belief, cells: Array) -> tuple[Array, Array]:
    """The log-likelihood of each state for these cells, less a log-scale, and that scale.

    The scale takes out each density's peak among the possible states. So a wild cell in one channel does not round
    away what the others say.
    """
    logs, log_scale = own.log_components, jnp.zeros((), own.log_components.dtype)
    for index, channel in enumerate(own.channels):
        of_channel = channel.log_at(cells[index]).astype(cells.dtype)
        if not isinstance(channel, CodeChannel):
            peak = lax.stop_gradient(jnp.where(belief.rest[:, None] > -jnp.inf, of_channel, -jnp.inf)).max()
            peak = jnp.where(peak == -jnp.inf, 0, peak)
            of_channel, log_scale = of_channel - peak, log_scale + peak
        logs += of_channel
    return logs[:, 0] if logs.shape[1] == 1 else safe_logsumexp(logs, axis=1), log_scale


@compiled("steps")
def _forecast(own: HMMFilter, state: HMMFilterState, *, steps: int) -> Forecast:
    """The forecast, with each mean less the centre of its channel."""

    def advance(states: Array, _: None) -> tuple[Array, Array]:
        following = jnp.matmul(states, own.transitions.matrix.plain, precision="highest")
        return following / lax.stop_gradient(following.sum()), states  # or rounding would compound over the steps

    states = lax.scan(advance, state.predicted, length=steps)[1]
    components, largest_domain = jnp.exp(own.log_components), own._schema.largest_domain

    def averaged(values: Array) -> Array:
        of_states = jnp.einsum("sm,...sm->s...", components, values, precision="highest")
        return jnp.matmul(states, of_states, precision="highest")

    def probs_of(channel: Channel, variable: Variable) -> Array:
        if not (variable.is_table and isinstance(channel, CodeChannel)):
            return jnp.full((steps, largest_domain), jnp.nan, states.dtype)
        return jnp.pad(averaged(channel.probs), ((0, 0), (0, largest_domain - len(channel.values))))

    mean = jnp.stack([averaged(channel.means()) for channel in own.channels], 1)
    probs = jnp.stack(list(map(probs_of, own.channels, own.variables)), 1)
    return Forecast(states, mean, probs) if own.channel_names else Forecast(states, mean[:, 0], probs[:, 0])
