"""The binomial distribution."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jspn.derivatives import safe_log, varying_only_if
from jspn.leaves.base import Arrays, Family, Numbers
from jspn.leaves.odds import CERTAIN, coin_divergence, is_certain_miss, log_odds, log_sigmoid, logit, sigmoid
from jspn.leaves.special import log_poisson
from jspn.variables.variable import Variable


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """The successes in ``n`` trials of probability ``p``. ``n`` is fixed, and ``logit`` is free.

    >>> print(f"{np.exp(jspn.log_prob(*jspn.build(jspn.Binomial(0, 3, 0.5)), [1])):.3f}")
    0.375
    """

    kind: ClassVar[str] = "count"
    n: int
    p: float

    def check(self) -> None:
        self.require(0 <= self.n < 2**24 and self.n == int(self.n), "n must be a whole number from 0 to 2²⁴")
        self.require(0 <= self.p <= 1, "p must be from 0 to 1")

    def num_values(self) -> int:
        return int(self.n) + 1

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        return {"logit": logit(self.p)}, {"n": self.n}

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        return cls(variable, int(p["n"]), sigmoid(p["logit"]))

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        n = (column.size or int(values.max()) + 1) - 1
        return cls(variable, n, float((weights @ values + 0.1) / (n * weights.sum() + 0.2)))

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        # Two Poisson counts, given that they add up to n.
        log_n, rest = jnp.log(jnp.maximum(p["n"], 1)), jnp.maximum(p["n"] - x, 0)
        log_p, log_q = log_sigmoid(p["logit"]), log_sigmoid(-p["logit"])
        value = log_poisson(x, log_n + log_p) + log_poisson(rest, log_n + log_q) - log_poisson(p["n"], log_n)
        return jnp.where((x <= p["n"]) & ~is_certain_miss(p["logit"], x, rest), value, -jnp.inf)

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        return {"successes": x, "failures": p["n"] - x}

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        return {"successes": p["n"] * jax.nn.sigmoid(p["logit"]), "failures": p["n"] * jax.nn.sigmoid(-p["logit"])}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        return {"logit": log_odds(means["successes"] * weight + smoothing, means["failures"] * weight + smoothing)}

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        return jax.random.binomial(key, p["n"], jax.nn.sigmoid(p["logit"]), dtype=p["logit"].dtype)

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        return jnp.minimum(jnp.floor((p["n"] + 1) * jax.nn.sigmoid(p["logit"])), p["n"])

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        mean = p["n"] * jax.nn.sigmoid(p["logit"])
        return mean, mean * jax.nn.sigmoid(-p["logit"])

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        a, b = jax.lax.stop_gradient((jnp.maximum(x + 1, 1), jnp.maximum(p["n"] - x, 1)))
        inside, is_before = (x >= 0) & (x < p["n"]), (x < 0).astype(x.dtype)
        logit = varying_only_if(jnp.abs(p["logit"]) < CERTAIN, p["logit"])
        below = jnp.where(inside, special.betainc(b, a, jax.nn.sigmoid(-logit)), 1 - is_before)
        return safe_log(below), safe_log(jnp.where(inside, special.betainc(a, b, jax.nn.sigmoid(logit)), is_before))

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        return p["n"] * coin_divergence(p["logit"], q["logit"])
