"""Leaves restricted to an event: the mass that each keeps, and samples from what is left of it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.data.evidence import Evidence
from jspn.derivatives import safe_log, safe_logsumexp
from jspn.engine.distributions import Leaves, reweighed
from jspn.engine.indexing import take
from jspn.leaves.base import Arrays, Family
from jspn.planner.program import FamilyLayer

HALVINGS, REACH = 40, 100  # a sample is looked for within so many deviations of the leaf's mean, or of its interval


class Restriction(NamedTuple):
    """An event, as the engine sees it."""

    low: AnyArray  # (variables, intervals)
    high: AnyArray
    inside: AnyArray  # (entries,): the share of each entry of the `CodeIndex` that lies in the event

    def share_kept(self, leaves: Leaves, variable: Array, code: Array) -> Array:
        low, high = (take(ends, variable).astype(leaves.dtype) for ends in (self.low, self.high))
        value = code[..., None].astype(leaves.dtype)
        holds = ((low <= value) & (value <= high)).any(-1)
        return leaves.at_codes(self.inside, variable, code, holds.astype(leaves.dtype))

    def applied(self, leaves: Leaves, evidence: Evidence) -> Evidence:
        """The evidence, with the event added for the cells that are not observed."""

        def of_family(layer: FamilyLayer, p: Arrays) -> Array:
            low, high = (take(ends, layer.variable).astype(leaves.dtype) for ends in (self.low, self.high))
            return safe_logsumexp(jax.vmap(partial(_log_masses, layer.family))(p, low, high), axis=1)

        shares = leaves.expect(partial(self.share_kept, leaves), lambda layer, p: jnp.ones(len(layer.leaf)))
        log_shares = jax.tree.map(safe_log, shares)
        return reweighed(evidence, log_shares._replace(of_leaves=leaves.with_families(log_shares.of_leaves, of_family)))

    def draw(self, family: type[Family], variable: Array, key: Array, p: Arrays) -> Array:
        """From one leaf within the event, by bisection on its tails."""
        interval_key, place_key = jax.random.split(key)
        lows, highs = (ends[variable].astype(jax.tree.leaves(p)[0].dtype) for ends in (self.low, self.high))
        masses = _log_masses(family, p, lows, highs)
        chosen = jax.random.categorical(interval_key, masses)
        low, high = lows[chosen], highs[chosen]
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
