"""The leaves of a program as distributions: all that can be said of them without any rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.compiling import varying_like
from jspn.data.evidence import Evidence
from jspn.derivatives import finite, times
from jspn.engine.indexing import take, take_or_zero
from jspn.engine.statistics import LeafStatistics, Needs
from jspn.leaves.base import Arrays
from jspn.model.params import Params, widened
from jspn.model.segments import Stretch
from jspn.planner.program import FamilyLayer, Index, Program

T = TypeVar("T")
OfCode = Callable[[Array, Array], Array]  # a function of a discrete variable and one of its codes


class Expectation(NamedTuple):
    """A function of each variable, averaged under every leaf."""

    of_leaves: Array  # (leaves,)
    of_values: Array | None  # (variables, values): the function itself, if soft evidence may reweigh those


class Leaves(NamedTuple):
    program: Program
    params: Params  # in the program's order, and in the precision of the passes

    @classmethod
    def of(cls, program: Program, params: Params, *inputs: object) -> "Leaves":
        """Under `jax.shard_map`, each shard of the ``inputs`` gets parameters, and so a gradient, of its own.

        The barrier keeps XLA from computing on a program that a user's `jit` captured, while it compiles.
        """
        program, params = lax.optimization_barrier(program), widened(params)
        return cls(program, varying_like(Params(program.own_weights(params.log_weights), params.leaves or {}), inputs))

    @property
    def dtype(self) -> jnp.dtype:
        return self.params.log_weights.dtype

    def numbers(self, layer: FamilyLayer) -> Arrays:
        return layer.numbers(self.params.leaves, self.dtype)

    def numbers_at(self, layer: FamilyLayer, leaf: Index) -> tuple[Arrays, Array]:
        """The parameters of some leaves, and whether each is of this family. Others get those of any leaf."""
        rank = jnp.minimum(take(self.program.leaves.rank, leaf), len(layer.leaf) - 1)
        return {key: take(array, rank) for key, array in self.numbers(layer).items()}, take(layer.leaf, rank) == leaf

    def at_codes(self, numbers: Index, variable: Index, code: Index, otherwise: Array) -> Array:
        """Reads a number for each entry of the `CodeIndex`. A variable without entries gets ``otherwise``."""
        if not len(numbers):
            return otherwise
        first = take(self.program.codes.first, variable)
        return jnp.where(first < 0, otherwise, jnp.take(numbers, first + code, mode="clip").astype(otherwise.dtype))

    def listed_codes(self, variable: Index) -> tuple[Array, Array]:
        """(…, largest domain): the code of each value of these variables, and whether they have that value."""
        values = lax.broadcasted_iota(jnp.int32, (*variable.shape, self.program.largest_domain), variable.ndim)
        first, count = take(self.program.codes.num_codes, variable), take(self.program.num_values, variable)
        return first[..., None] + values, values < count[..., None]

    def entries(self) -> tuple[Array, Array]:
        """The variable and the code of each table entry. Tied tables have the variable of the first."""
        index = self.program.leaves
        variable, first = (index.tables.spread(take(each, index.owner)) for each in (index.variable, index.first))
        return variable, jnp.arange(len(first), dtype=first.dtype) - first

    def over_tables(self, reduce: Callable[[Stretch, Array], Array], of_entries: Array) -> Array:
        """(leaves,): a reduction over the entries of each table; 0 for other leaves."""
        return take_or_zero(self.program.leaves.tables.each(reduce, of_entries), self.program.leaves.table)

    def probabilities(self) -> Array:
        """The table entries, normalised."""

        def normalized(tables: Stretch, entries: Array) -> Array:
            largest = finite(tables.max(lax.stop_gradient(entries)))
            scaled = jnp.exp(entries - tables.spread(largest))
            total = tables.sum(scaled)  # at least 1, unless all entries are 0
            return scaled / tables.spread(jnp.where(total == 0, 1, total))

        return self.program.leaves.tables.each(normalized, self.params.log_weights)

    def log_masses(self) -> Array:
        """(leaves,): the log-value of each where its variable is summed out."""
        masses = self.over_tables(Stretch.logsumexp, self.params.log_weights)
        return self.with_families(masses, family_masses)

    def peaks(self) -> Array:
        """The log-weight of each table entry, plus the log-potential of its code."""
        variable, code = self.entries()
        entries = self.params.log_weights[: len(code)]
        return entries + self.at_codes(self.program.codes.log_potential, variable, code, jnp.zeros_like(entries))

    def log_maxima(self) -> Array:
        """(leaves,): the highest log-value of each."""
        index, maxima = self.program.leaves, self.over_tables(Stretch.max, self.peaks())
        of_indicators = self.at_codes(
            self.program.codes.log_potential, index.variable, index.indicated, jnp.zeros_like(maxima)
        )
        return self.with_families(jnp.where(index.indicated >= 0, of_indicators, maxima), family_maxima)

    def expect(self, of_code: OfCode, of_family: Callable[[FamilyLayer, Arrays], Array]) -> Expectation:
        """``of_family`` gives the function's mean under parametric leaves. It must be the same for tied tables."""
        index = self.program.leaves
        means = self.over_tables(Stretch.sum, self.probabilities() * of_code(*self.entries()))
        means = jnp.where(
            index.indicated >= 0, of_code(jnp.asarray(index.variable), jnp.maximum(index.indicated, 0)), means
        )
        if self.program.soft is None:
            return Expectation(self.with_families(means, of_family), None)
        codes, is_value = self.listed_codes(variable := jnp.arange(self.program.num_variables))
        of_values = jnp.where(is_value, of_code(jnp.broadcast_to(variable[:, None], codes.shape), codes), 1)
        return Expectation(self.with_families(means, of_family), of_values)

    def entry_at(self, leaf: Index, code: Array) -> tuple[Array, Array]:
        """The position of each table's entry for a code, or else of some other weight; and whether it has one."""
        index = self.program.leaves
        first, length = take(index.first, leaf)[..., None], take(index.length, leaf)[..., None]
        return first + jnp.clip(code, 0, jnp.maximum(length - 1, 0)), (code >= 0) & (code < length)

    def log_entries(self, leaf: Index, code: Array) -> Array:
        """The log-values of tables and indicators at the codes on a further, last axis."""
        position, is_entry = self.entry_at(leaf, code)
        is_indicated = (code == take(self.program.leaves.indicated, leaf)[..., None]) & (code >= 0)
        otherwise = jnp.where(is_indicated, 0, -jnp.inf).astype(self.dtype)
        log_weights = self.params.log_weights
        return jnp.where(is_entry, take(log_weights, position), otherwise) if len(log_weights) else otherwise

    def codes_of_values(self, variable: Index) -> tuple[Array, Array]:
        """(…, largest domain): the entry that each value reads in a table, and the log of its share of that entry."""
        (code, is_value), codes, own = self.listed_codes(variable), self.program.codes, jnp.asarray(variable)[..., None]
        log_share = self.at_codes(codes.log_share, own, code, jnp.zeros_like(code, self.dtype))
        return self.at_codes(codes.code, own, code, code), jnp.where(is_value, log_share, -jnp.inf)

    def log_values(self, leaf: Index, variable: Index) -> Array:
        """(variables, leaves, largest domain): at every listed value, for some leaves of each of some variables."""
        code, log_share = (each[:, None] for each in self.codes_of_values(variable))
        values = self.log_entries(leaf, code)
        for layer in (layer for layer in self.program.families if layer.family.kind == "count"):
            p, is_own = self.numbers_at(layer, leaf)
            cells = jnp.broadcast_to(code.astype(self.dtype), values.shape)
            own = jax.vmap(partial(each_cell, layer.family.log_density))(p, cells)
            values = jnp.where(is_own[..., None], own.astype(self.dtype), values)
        return values + log_share

    def family_values(self, layer: FamilyLayer, cells: Array) -> Array:
        """(leaves, rows): the log-values of a family's leaves, at (variables, rows) of cells that may be NaN."""
        p, cells = self.numbers(layer), take(cells, layer.variable)
        observed = each_cell(layer.family.log_density, p, jnp.where(jnp.isnan(cells), 1, cells)).astype(self.dtype)
        return jnp.where(jnp.isnan(cells), jax.vmap(layer.family.log_mass)(p)[:, None].astype(self.dtype), observed)

    def of_families(self, of_family: Callable[[FamilyLayer, Arrays], Array]) -> Array:
        """A number for each parametric leaf, from its parameters, and 0 for the others."""
        return self.with_families(jnp.zeros(len(self.program.leaves.rank), self.dtype), of_family)

    def with_families(self, of_leaves: Array, of_family: Callable[[FamilyLayer, Arrays], Array]) -> Array:
        """A number for each leaf, in which the parametric ones get theirs from their parameters."""
        for layer in self.program.families:
            of_leaves = of_leaves.at[layer.leaf].set(of_family(layer, self.numbers(layer)).astype(self.dtype))
        return of_leaves


def family_masses(layer: FamilyLayer, p: Arrays) -> Array:
    return jax.vmap(layer.family.log_mass)(p)


def family_maxima(layer: FamilyLayer, p: Arrays) -> Array:
    """They are kept finite, though a density may be unbounded."""
    highest = jax.vmap(lambda p: layer.family.log_density(p, layer.family.mode(p)))(p)
    return jnp.minimum(highest, jnp.log(jnp.finfo(highest.dtype).max))


def reweighed(evidence: Evidence, log_factor: Expectation) -> Evidence:
    """Multiplies f by a function of the cells that are not observed, given the logarithm of its expectation."""
    if evidence.log_potentials is not None and log_factor.of_values is not None:
        evidence = replace(evidence, log_potentials=evidence.log_potentials + log_factor.of_values[None])
    return replace(evidence, leaf_potentials=log_factor.of_leaves)


def each_cell(method: Callable[[Arrays, Array], T], p: Arrays, cells: Array) -> T:
    """A family's method for one leaf and one cell, on (leaves, rows)."""
    return jax.vmap(jax.vmap(method, (None, 0)))(p, cells)


def flow_weighted(flow: Array, values: Array) -> Array:
    """Σ flow · values over the second axis. Where no flow arrives, a value may be infinite or NaN."""
    return times(flow.reshape(flow.shape + (1,) * (values.ndim - 2)), values.astype(flow.dtype)).sum(1)


def family_statistics(leaves: Leaves, layer: FamilyLayer, cells: Array, flow: Array, needs: Needs) -> LeafStatistics:
    """The statistics of each leaf of a family, from cells and their flows as (leaves, rows)."""
    p, free = leaves.numbers(layer), leaves.params.leaves[layer.name]
    gradient = {} if needs == "sums" or not free else each_cell(jax.grad(layer.family.log_density), p, cells)
    sums = {} if needs == "gradient" else each_cell(layer.family.statistics, p, cells)
    return LeafStatistics(
        gradient={key: flow_weighted(flow, array) for key, array in gradient.items() if key in free},
        sums={key: flow_weighted(flow, array) for key, array in sums.items()},
        weight=flow.sum(1),
    )
