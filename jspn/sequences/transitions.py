"""One step of the forward recursion, in the fastest way that cannot lose a state under the given transitions."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse.csgraph import connected_components

from jspn.arrays import AnyArray
from jspn.derivatives import finite, safe_log
from jspn.door.tracing import as_array
from jspn.sequences.belief import Belief
from jspn.sequences.block_matrix import BlockMatrix, Sources, most_sources
from jspn.sequences.log_matrix import LogMatrix, least_finite, may_have_underflowed

# A term in log space costs about as much as 32 in a matrix product. Up to 8 for each state cost less than a branch.
LOG_TERM_COST, FEW_SOURCES = 32, 8


class Step(NamedTuple):
    """The result of one observation. One that is impossible tells nothing of the state."""

    posterior: Array  # (states,)
    log_evidence: Array  # log p(observation | those before it)
    belief: Belief  # about the next step


class PositiveTransitions(NamedTuple):
    """Every state is entered from every other. So one that is rounded to 0 comes back, and plain numbers do."""

    matrix: LogMatrix

    def step(self, belief: Belief, log_likelihoods: Array) -> Step:
        log_joint = belief.log_probs + log_likelihoods
        top = finite(lax.stop_gradient(log_joint).max())
        joint = jnp.exp(log_joint - top)
        total = joint.sum()
        posterior = jnp.where(total == 0, belief.probs, joint / jnp.where(total == 0, 1, total))
        predicted = jnp.matmul(posterior, self.matrix.plain, precision="highest")
        return Step(posterior, top + safe_log(total), Belief.near_one(predicted))


class LogSpaceTransitions(NamedTuple):
    """Every state is entered from a few states or blocks, as in a chain from left to right. They add in log space."""

    matrix: LogMatrix
    sources: Sources | BlockMatrix

    def step(self, belief: Belief, log_likelihoods: Array) -> Step:
        posterior, log_evidence = belief.given(log_likelihoods)
        return Step(posterior.probs, log_evidence, self.sources.following(posterior))


class AnyTransitions(NamedTuple):
    """All other transitions, and traced ones. A plain product is done again in log space if it may lose a state."""

    matrix: LogMatrix
    blocks: BlockMatrix | None = None  # which make that quicker, where the zeros lie together

    def step(self, belief: Belief, log_likelihoods: Array) -> Step:
        posterior, log_evidence = belief.given(log_likelihoods)
        predicted = jnp.matmul(posterior.probs, self.matrix.plain, precision="highest")
        least_terms = least_finite(posterior.log_probs, axis=0) + self.matrix.least
        following = lax.cond(
            may_have_underflowed(predicted, least_terms),
            lambda: self._in_log_space(posterior),
            lambda: Belief.near_one(predicted),
        )
        return Step(posterior.probs, log_evidence, following)

    def _in_log_space(self, posterior: Belief) -> Belief:
        if self.blocks is not None:
            return self.blocks.following(posterior)
        return posterior.summed(np.s_[:, None], self.matrix.log_columns(np.s_[:]))


Transitions: TypeAlias = PositiveTransitions | LogSpaceTransitions | AnyTransitions


def transitions_of(log_probs: AnyArray) -> Transitions:
    """Chooses the way to step for (from, to) of log-probabilities."""
    matrix = LogMatrix.of(log_probs)
    if matrix.is_safe:
        return PositiveTransitions(matrix)
    logs = as_array(log_probs)
    if not isinstance(logs, np.ndarray):  # so its zeros are not known
        return AnyTransitions(matrix)
    if most_sources(logs) <= max(FEW_SOURCES, len(logs) // LOG_TERM_COST):
        return LogSpaceTransitions(matrix, Sources.of(logs))
    blocks = BlockMatrix.of(logs)
    if blocks is not None and _leaves_states_behind(logs):  # so a plain product would soon be in vain at every step
        return LogSpaceTransitions(matrix, blocks)
    return AnyTransitions(matrix, blocks)


def _leaves_states_behind(logs: np.ndarray) -> bool:
    """Whether some state cannot be reached from some other. One that only starts a sequence does not count."""
    is_step = logs > -np.inf
    is_entered = is_step.any(0)
    return bool(connected_components(is_step[np.ix_(is_entered, is_entered)], connection="strong")[0] > 1)
