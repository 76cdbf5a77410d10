"""A distribution over the hidden states of an HMM, in which no state is ever rounded to 0."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import safe_log


class Belief(NamedTuple):
    """The log-probability of each state, as a whole number and a small rest.

    Where transitions of 0 keep a state from being entered again, it can fall thousands of nats behind the others and
    still come back. One float would round away a little of every step on the way, whereas whole numbers add exactly.
    """

    whole: Array  # (states,)
    rest: Array  # (states,): −∞ for a state that is impossible

    @classmethod
    def of(cls, log_probs: Array) -> "Belief":
        whole = nearest_whole(log_probs)
        return cls(whole, log_probs - whole)

    @classmethod
    def near_one(cls, probs: Array) -> "Belief":
        """From plain probabilities, which are near enough to 1 that their logarithms need no whole part."""
        return cls(jnp.zeros_like(probs), safe_log(probs))

    @property
    def log_probs(self) -> Array:
        return self.whole + self.rest

    @property
    def probs(self) -> Array:
        return jnp.exp(self.log_probs)

    def given(self, log_likelihoods: Array) -> tuple["Belief", Array]:
        """The posterior after an observation with these likelihoods, and the log-probability of that observation.

        An observation that is impossible leaves the belief as it is.
        """
        added = Belief.of(log_likelihoods)
        whole, rest = self.whole + added.whole, self.rest + added.rest
        top = nearest_whole((whole + rest).max())
        log_total = safe_log(jnp.exp((whole - top) + rest).sum())
        is_impossible = log_total == -jnp.inf
        whole = jnp.where(is_impossible, self.whole, whole - top)
        rest = jnp.where(is_impossible, self.rest, rest - log_total)
        return Belief(whole, rest), top + log_total

    def summed(self, sources: Any, log_weights: Array) -> "Belief":
        """The belief Σₖ p[sources[k, j]] · weights[k, j] about the next state j, worked out in log space."""
        whole, rest = self.whole[sources], self.rest[sources]
        top = nearest_whole((whole + rest + log_weights).max(0))
        return Belief(top, safe_log(jnp.exp((whole - top[None]) + log_weights + rest).sum(0)))

    def plus(self, other: "Belief") -> "Belief":
        """The sum of two parts of a distribution."""
        top = nearest_whole(jnp.maximum(self.log_probs, other.log_probs))
        own, others = (jnp.exp((each.whole - top) + each.rest) for each in (self, other))
        return Belief(top, safe_log(own + others))


def nearest_whole(logs: Array) -> Array:
    """The nearest whole numbers, as constants, with 0 for −∞."""
    logs = lax.stop_gradient(logs)
    return jnp.where(jnp.isfinite(logs), jnp.round(logs), 0)
