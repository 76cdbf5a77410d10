"""What the flows at the leaves say of each row. Arrays have the variables first and the rows last."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import times
from jspn.engine.distributions import Expectation, Leaves, family_masses
from jspn.engine.indexing import add_at, take
from jspn.engine.xla.family import Parametric
from jspn.engine.xla.inputs import LeafFlows
from jspn.engine.xla.lookup import add_mixtures
from jspn.engine.xla.tiles import Tile
from jspn.planner.program import ByVariable, FamilyLayer


class TableLayer(Protocol):
    """An input layer of tables and indicators, on either back end."""

    def add_average(self, total: Array, flows: Array, of_leaves: Array) -> Array:
        """Adds Σ flow · ``of_leaves`` over the leaves of each variable to (variables, rows)."""

    def add_distributions(self, total: Array, flows: Array) -> Array:
        """Adds Σ flow · the normalised table to (variables, codes, rows)."""


class Posterior(NamedTuple):
    """A variable that is not observed has a mixture of its leaves, in which each has its flow as its weight."""

    leaves: Leaves
    tables: Sequence[TableLayer]
    families: Sequence[Parametric]
    tile: Tile
    flows: LeafFlows

    @property
    def is_observed(self) -> Array:
        return ~jnp.isnan(self.tile.x)

    @property
    def is_parametric(self) -> Array:
        """Whether a cell is missing, and some of its variable's leaves are parametric."""
        has_family = self.over_families(lambda layer: jnp.ones((1, 1), self.leaves.dtype)) > 0
        return has_family & self.tile.is_missing

    def family_flows(self) -> list[Array]:
        """For each family, the flow through each of its leaves, as (leaves, rows)."""
        layers = zip(self.leaves.program.families, self.flows.families, strict=True)
        return [take(flows, layer.group) for layer, flows in layers]

    def over_tables(self, of_leaves: Array) -> Array:
        """Σ flow · ``of_leaves`` over each variable's tables and indicators."""
        total = jnp.zeros_like(self.tile.x)
        for each, flows in zip(self.tables, self.flows.tables, strict=True):
            total = each.add_average(total, flows, of_leaves)
        return total

    def over_families(self, of_leaves: Callable[[FamilyLayer], Array]) -> Array:
        """Σ flow · ``of_leaves(layer)`` over each variable's parametric leaves, which may differ from row to row."""
        total = jnp.zeros_like(self.tile.x)
        for layer, flows in zip(self.leaves.program.families, self.family_flows(), strict=True):
            total = add_at(total, layer.variable, times(flows, of_leaves(layer)))
        return total

    def mean(self, of: Expectation) -> Array:
        """The posterior mean of a function of each variable."""
        total = self.over_tables(of.of_leaves) + self.over_families(lambda layer: of.of_leaves[layer.leaf, None])
        return self._or_soft(total, of.of_values, lambda values: values[..., None])

    def variance(self, means: Expectation, variances: Array, centre: Array) -> Array:
        """The posterior mean of (x − ``centre``)², from the leaves' moments. For parametric leaves, nothing cancels."""
        first, square = map(self.over_tables, (means.of_leaves, variances + means.of_leaves**2))
        weight = self.over_tables(jnp.ones_like(variances)) if self.families else 1

        def of_family(layer: FamilyLayer) -> Array:
            return variances[layer.leaf, None] + (means.of_leaves[layer.leaf, None] - take(centre, layer.variable)) ** 2

        total = jnp.maximum(square - centre * (2 * first - centre * weight), 0) + self.over_families(of_family)
        return self._or_soft(total, means.of_values, lambda values: (values[..., None] - centre[:, None]) ** 2)

    def over_codes(self) -> Array:
        """(variables, codes, rows): the part of the posterior that tables and indicators give, or a soft cell's."""
        program, of_tables = self.leaves.program, self._of_tables()
        if self.flows.soft is None or self.tile.is_soft is None:
            return of_tables
        codes, _ = self.leaves.listed_codes(variable := jnp.arange(program.num_variables))
        total = jnp.pad(jnp.where(self.tile.is_soft[:, None], 0, of_tables), ((0, 0), (0, codes.shape[1]), (0, 0)))
        return total.at[variable[:, None], codes].add(self.flows.soft)

    def over_values(self) -> Array:
        """(variables, largest domain, rows): the probability of each listed value."""
        leaves, of_tables = self.leaves, self._of_tables()
        if not leaves.program.codes.is_empty:
            code, log_share = leaves.codes_of_values(variable := jnp.arange(leaves.program.num_variables))
            total = of_tables.at[variable[:, None], code].get(mode="fill", fill_value=0) * jnp.exp(log_share)[..., None]
        else:  # the codes are the values
            more = leaves.program.largest_domain - of_tables.shape[1]
            total = lax.pad(of_tables, jnp.zeros((), leaves.dtype), [(0, 0, 0), (0, more, 0), (0, 0, 0)])

        def of_leaves(log_masses: Array, batch: ByVariable) -> Array:
            log_values = leaves.log_values(batch.leaf[None], batch.variable[None])[0]
            return jnp.exp(log_values - take(log_masses, batch.leaf)[:, None])

        for layer, flows in zip(leaves.program.families, self.flows.families, strict=True):
            if layer.family.kind == "count":
                log_masses = leaves.of_families(family_masses)
                total = add_mixtures(total, flows, layer.by_variable, partial(of_leaves, log_masses))
        if self.flows.soft is None or self.tile.is_soft is None:
            return total
        return jnp.where(self.tile.is_soft[:, None], self.flows.soft, total)

    def cell_gradients(self) -> Array:
        """The gradient of log f in the observed cells."""
        total = jnp.zeros_like(self.tile.x)
        for each, flows in zip(self.families, self.flows.families, strict=True):
            total = each.add_cell_gradients(total, self.tile, flows)
        return total

    def _of_tables(self) -> Array:
        variables, rows = self.tile.x.shape
        total = jnp.zeros_like(self.tile.x, shape=(variables, self.leaves.program.longest_table, rows))
        for each, flows in zip(self.tables, self.flows.tables, strict=True):
            total = each.add_distributions(total, flows)
        return total

    def _or_soft(self, otherwise: Array, of_values: Array | None, function: Callable[[Array], Array]) -> Array:
        if self.flows.soft is None or self.tile.is_soft is None or of_values is None:
            return otherwise
        return jnp.where(self.tile.is_soft, (self.flows.soft * function(of_values)).sum(1), otherwise)
