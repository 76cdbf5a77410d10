"""What each state of an HMM says of one channel of one step. Arrays have (states, components) as their last axes."""

from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import array_module
from jspn.leaves.base import Arrays, Family
from jspn.sequences.chain import Chain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CodeChannel:
    log_probs: Array  # (codes + 2, …): each code; then a missing cell, and a cell outside the domain
    values: Array  # (codes,): the mean of each, less the channel's centre

    @property
    def probs(self) -> Array:
        """The probabilities of the codes, as (codes, …)."""
        return jnp.exp(self.log_probs[:-2])

    def log_at(self, cell: Array) -> Array:
        last = len(self.log_probs) - 1
        row = jnp.where(jnp.isnan(cell), last - 1, jnp.where(cell < last - 1, cell, last))
        return self.log_probs[row.astype(jnp.int32)]

    def means(self) -> Array:
        """The means, less the channel's centre."""
        return jnp.tensordot(self.values, self.probs, 1, precision="highest")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyChannel:
    p: Arrays  # with a row for each state and component
    family: type[Family] = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})

    def log_at(self, cell: Array) -> Array:
        log_density = jax.vmap(self.family.log_density, (0, None))(self.p, jnp.where(jnp.isfinite(cell), cell, 1))
        log_density = log_density - jax.vmap(self.family.log_mass)(self.p)
        return jnp.where(jnp.isnan(cell), 0, jnp.where(jnp.isinf(cell), -jnp.inf, log_density)).reshape(self.shape)

    def means(self) -> Array:
        """The means, less the channel's centre."""
        return jax.vmap(self.family.moments)(self.p)[0].reshape(self.shape)


Channel: TypeAlias = CodeChannel | FamilyChannel


def channel_of(chain: Chain, index: int) -> Channel:
    circuit, leaves, dtype = chain.circuit, chain.leaves[:, index], chain.params.log_weights.dtype
    if chain.is_table(index):
        xp = array_module(chain.params)
        log_probs = xp.moveaxis(chain.log_distributions(leaves, "emission"), -1, 0)
        missing, outside = xp.zeros_like(log_probs[:1]), xp.full_like(log_probs[:1], -np.inf)
        codebook = circuit.schema.codebooks.get(index)
        values = np.arange(len(log_probs)) if codebook is None else codebook.moments[0] - circuit.schema.centre[index]
        return CodeChannel(*jax.device_put((xp.concatenate([log_probs, missing, outside]), values.astype(dtype))))
    leaf_set = circuit.leaf_sets[chain.leaf_set(index)]
    rows = np.searchsorted(circuit.owners_of(chain.leaf_set(index)), leaves.ravel())
    numbers = leaf_set.fixed | chain.params.leaves[leaf_set.name]
    p = {key: jnp.asarray(array[rows], dtype) for key, array in numbers.items()}
    return FamilyChannel(p, leaf_set.family, leaves.shape)
