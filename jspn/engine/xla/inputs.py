"""All input layers of a program together: from cells to the first slots, and from flows to counts."""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jspn.data.evidence import Evidence
from jspn.engine.distributions import Leaves, flow_weighted
from jspn.engine.indexing import add_or_drop, only_if, take, written
from jspn.engine.statistics import LeafStatistics, Needs
from jspn.engine.xla.family import Counts, Parametric
from jspn.engine.xla.gaussians import Gaussians
from jspn.engine.xla.histograms import Histograms
from jspn.engine.xla.log_values import LogValues
from jspn.engine.xla.lookup import Lookup
from jspn.engine.xla.one_hot import OneHot
from jspn.engine.xla.soft import SoftLeaves
from jspn.engine.xla.tiles import Tile
from jspn.planner.program import FamilyLayer, GaussianLayer, HistogramLayer, LookupLayer, OneHotLayer

KINDS: dict[type, Any] = {
    OneHotLayer: OneHot,
    LookupLayer: Lookup,
    FamilyLayer: Parametric,
    GaussianLayer: Gaussians,
    HistogramLayer: Histograms,
}


class LeafFlows(NamedTuple):
    """The flow of each group in each row of a tile."""

    tables: list[Array]  # for each layer
    families: list[Array]
    soft: Array | None  # (variables, values, rows): to each value of a soft cell


class LeafCounts(NamedTuple):
    """Sums over rows, each in the form that suits its layer."""

    tables: list[Array]
    families: list[Counts]
    missing: list[Array]  # for both: the flow through each leaf at missing cells
    has_missing: Array  # (): positive if any cell was
    soft: Array | None


class Inputs(NamedTuple):
    leaves: Leaves
    tables: list[OneHot | Lookup]
    families: list[Parametric]
    soft: SoftLeaves | None
    is_maximized: Array | None  # (variables,)

    @classmethod
    def of(cls, leaves: Leaves, evidence: Evidence, is_maximized: Array | None = None) -> "Inputs":
        program = leaves.program
        zeros = jnp.zeros_like(leaves.params.log_weights, shape=len(leaves.program.leaves.rank))
        # Were the flag folded to a constant, XLA would compute the masses again inside each of their uses.
        unobserved = only_if(
            jax.lax.optimization_barrier(evidence.has_unobserved), lambda _: leaves.log_masses(), zeros
        )
        if is_maximized is not None:
            unobserved = jnp.where(take(is_maximized, program.leaves.variable), leaves.log_maxima(), unobserved)
        if evidence.leaf_potentials is not None:
            unobserved += evidence.leaf_potentials
        tables, families = (
            [KINDS[type(layer)].of(layer, leaves, unobserved) for layer in layers]
            for layers in (program.tables, program.families)
        )
        soft = None if program.soft is None else SoftLeaves.of(program.soft, leaves)
        return cls(leaves, tables, families, soft, is_maximized)

    def forward(self, tile: Tile) -> tuple[LogValues, Array]:
        """Slot 0 and those of all groups of leaves, and what the root of each row is to be multiplied by.

        The slots that have no scale share that of slot 0.
        """
        slots, log_factor = [LogValues.of(jnp.zeros_like(tile.x[:1]))], tile.log_factor
        slots += [each.forward(tile) for each in self.tables]
        for values, taken_out in (each.forward(tile) for each in self.families):
            slots, log_factor = [*slots, values], log_factor + taken_out
        scaled = slots if self.leaves.program.num_unscaled == 1 else [slots[0], *slots[1 + len(self.tables) :]]
        joined = LogValues(
            jnp.concatenate([each.scale for each in scaled]), jnp.concatenate([each.rest for each in slots])
        )
        return joined if self.soft is None else self.soft.forward(tile, joined, self.is_maximized), log_factor

    def flows(self, tile: Tile, of_slots: Array) -> tuple[LeafFlows, Array | None]:
        """The flows of each layer, and the counts at soft cells."""
        starts = accumulate((each.layer.num_groups for each in (*self.tables, *self.families)), initial=1)
        parts = [of_slots[start:end] for start, end in pairwise(starts)]
        soft, counts = (None, None) if self.soft is None else self.soft.backward(tile, of_slots)
        return LeafFlows(parts[: len(self.tables)], parts[len(self.tables) :], soft), counts

    def no_counts(self, needs: Needs) -> LeafCounts:
        return LeafCounts(
            tables=[each.no_counts() for each in self.tables],
            families=[each.no_counts(needs) for each in self.families],
            missing=[jnp.zeros_like(each.unobserved) for each in (*self.tables, *self.families)],
            has_missing=jnp.zeros((), self.leaves.dtype),
            soft=None if self.soft is None else jnp.zeros_like(self.soft.dense.weights),
        )

    def backward(
        self, tile: Tile, flows: LeafFlows, soft: Array | None, counts: LeafCounts, needs: Needs
    ) -> LeafCounts:
        def add_missing(missing: list[Array]) -> list[Array]:
            layers = zip((*self.tables, *self.families), (*flows.tables, *flows.families), missing, strict=True)
            return [total + each.flow_where(tile.is_counted_missing, own) for each, own, total in layers]

        tables = zip(self.tables, flows.tables, counts.tables, strict=True)
        families = zip(self.families, flows.families, counts.families, strict=True)
        return LeafCounts(
            tables=[each.backward(tile, own, total) for each, own, total in tables],
            families=[each.backward(tile, own, total, needs) for each, own, total in families],
            missing=only_if(tile.has_unobserved, add_missing, counts.missing),
            has_missing=counts.has_missing + tile.has_unobserved.astype(self.leaves.dtype),
            soft=jax.tree.map(jnp.add, counts.soft, soft),
        )

    def missing_flows(self, counts: LeafCounts) -> Array:
        """(leaves,): the flow through each at missing cells."""
        flows = jnp.zeros_like(counts.has_missing, shape=len(self.leaves.program.leaves.rank))
        for each, own in zip((*self.tables, *self.families), counts.missing, strict=True):
            flows = add_or_drop(flows, each.layer.leaf, own)
        return flows

    def table_counts(self, counts: LeafCounts) -> Array:
        """(weights,). A table shares its flow at missing cells among its entries, by their probabilities."""
        of_weights, index = jnp.zeros_like(self.leaves.params.log_weights), self.leaves.program.leaves

        def add_missing(of_weights: Array) -> Array:
            of_tables = jax.ops.segment_sum(self.missing_flows(counts), index.table, len(index.owner))
            shared = index.tables.spread(of_tables) * self.leaves.probabilities()
            return written(of_weights, 0, of_weights[: len(shared)] + shared)

        for each, own in zip(self.tables, counts.tables, strict=True):
            of_weights = each.add_to_weights(of_weights, own)
        if self.soft is not None and counts.soft is not None:
            of_weights = self.soft.add_to_weights(of_weights, counts.soft)
        return only_if(counts.has_missing > 0, add_missing, of_weights) if len(index.owner) else of_weights

    def family_statistics(self, counts: LeafCounts, needs: Needs) -> dict[str, LeafStatistics]:
        """For each row of the parameters. Missing cells add to the gradient, through the leaves' masses."""
        result = {}
        for each, own, missing in zip(self.families, counts.families, counts.missing[len(self.tables) :], strict=True):
            layer, statistics = each.layer, each.statistics(own, needs)
            if self.soft is not None and counts.soft is not None and layer.family.kind == "count":
                statistics = jax.tree.map(jnp.add, statistics, self.soft.statistics(layer, counts.soft, needs))
            of_mass = jax.vmap(jax.grad(layer.family.log_mass))(self.leaves.numbers(layer))
            for key in statistics.gradient:
                statistics.gradient[key] += flow_weighted(missing[:, None], of_mass[key][:, None])
            result[layer.name] = layer.summed_over_ties(statistics)
        return result
