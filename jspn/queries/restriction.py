"""Leaves restricted to an event: the mass that each keeps, and draws from what is left of it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import safe_log, safe_logsumexp
from jspn.engine.indexing import take
from jspn.engine.plan import Plan
from jspn.leaves.base import Arrays, Family
from jspn.model.params import Params
from jspn.queries.over_bins import OverBins, looked_up

HALVINGS, REACH = 40, 100  # a draw is looked for within so many deviations of the leaf's mean, or of its interval


class Bounds(NamedTuple):
    intervals: Any  # (2, variables, intervals): lower and upper bounds
    inside: OverBins | None  # the share of each bin that lies in the event


class Restriction(NamedTuple):
    low: Array  # (variables, intervals)
    high: Array
    inside: OverBins | None

    @classmethod
    def of(cls, plan: Plan, params: Params, bounds: Bounds) -> "Restriction":
        intervals = bounds.intervals.astype(params.log_weights.dtype)
        low, high = jnp.pad(intervals, ((0, 0), (0, len(plan.size) - intervals.shape[1]), (0, 0)))  # padding is 0
        return cls(low, high, bounds.inside)

    def holds(self, variable: Array, x: Array) -> Array:
        x = x.reshape(len(variable), 1, -1).astype(self.low.dtype)
        return ((take(self.low, variable)[..., None] <= x) & (x <= take(self.high, variable)[..., None])).any(1)

    def agrees(self, x: Array) -> Array:
        """(rows,): whether all observed cells of a tile lie in the event."""
        return (jnp.isnan(x) | self.holds(jnp.arange(len(x)), x)).all(0)

    def of_entries(self, variable: Array, value: Array) -> Array:
        """The share of each table entry that is kept."""
        return looked_up(self.inside, variable, value, self.holds(variable, value)[:, 0].astype(self.low.dtype))

    def log_masses(self, plan: Plan, params: Params) -> Array:
        """(leaves,): the log of the share that each keeps."""
        masses = safe_log(plan.tables.expect(params.log_weights, self.of_entries))
        for each in plan.families:
            p, ends = each.numbers(params.leaves, self.low.dtype), (take(end, each.variable) for end in self[:2])
            within = jax.vmap(lambda *leaf, each=each: _log_masses(each.family, *leaf))(p, *ends)
            masses = masses.at[each.node].set(safe_logsumexp(within, axis=1))
        return masses

    def draw(self, family: type[Family], variable: Array, key: Array, p: Arrays) -> Array:
        """From one leaf within the event, by bisection on its tails."""
        interval_key, place_key = jax.random.split(key)
        masses = _log_masses(family, p, self.low[variable], self.high[variable])
        chosen = jax.random.categorical(interval_key, masses)
        low, high = self.low[variable, chosen], self.high[variable, chosen]
        wanted = masses[chosen] + jnp.log(jax.random.uniform(place_key, (), low.dtype, 1e-7))
        mean, variance = family.moments(p)
        reach = REACH * jnp.sqrt(variance) + (family.kind == "count")

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] / 2 + ends[1] / 2
            point = jnp.floor(middle) if family.kind == "count" else middle
            is_past = _log_masses(family, p, low[None], point[None])[0] >= wanted
            return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

        ends = jnp.maximum(low, jnp.minimum(high, mean) - reach), jnp.minimum(high, jnp.maximum(low, mean) + reach)
        found = lax.fori_loop(0, HALVINGS, halve, lax.stop_gradient(ends))[1]
        return lax.stop_gradient(jnp.floor(found) if family.kind == "count" else found)


def _log_masses(family: type[Family], p: Arrays, low: Array, high: Array) -> Array:
    """Of one leaf, within each interval."""
    ends = jnp.stack([low - int(family.kind == "count"), high])
    below, above = jax.vmap(jax.vmap(lambda end: family.log_tails(p, end)))(jnp.where(jnp.isinf(ends), 0, ends))
    below = jnp.where(jnp.isinf(ends), jnp.minimum(ends, 0), below)
    above = jnp.where(jnp.isinf(ends), jnp.minimum(-ends, 0), above)
    # The difference of the two smaller tails keeps its digits.
    is_low = below[0] < above[0]
    outer, inner = jnp.where(is_low, below[1], above[0]), jnp.where(is_low, below[0], above[1])
    has_mass = (ends[0] < ends[1]) & (inner < outer)
    return jnp.where(has_mass, outer + safe_log(-jnp.expm1(jnp.where(has_mass, inner - outer, -1))), -jnp.inf)
