"""CCCP that smooths tables across neighbouring values, or the codes of adaptive columns."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.kernel_smoothing import KernelSmoother, marginal_of
from jspn.columns.leaves import BANDWIDTH, LeafFitter
from jspn.columns.training_data import training_data
from jspn.data.batch import Rows
from jspn.derivatives import quotient
from jspn.door.rows import flat_batch
from jspn.engine.statistics import Statistics
from jspn.errors import LimitError, StructureError
from jspn.graph.dag import TABLE
from jspn.graph.ragged import owners
from jspn.learning.leaves import maximize_leaves
from jspn.learning.line_search import GradientStep
from jspn.learning.rule import Apply, Evaluate, Info, Rule, make_rule, needing, needs_of
from jspn.model.circuit import Circuit
from jspn.model.domains import with_finite_domains
from jspn.model.params import Params
from jspn.model.weights import log_proportions
from jspn.settings import require_not_negative
from jspn.variables.variable import column_name

T = TypeVar("T")
MAX_VALUES = 2048  # the diffusion over a column is a square matrix
SIZE_STEP = 32  # columns are padded to multiples of this many codes, and blurred together


class Smoother(NamedTuple):
    """Kernel smoothing and a prior for expected counts, as arrays that compiled code takes as an argument."""

    groups: list[tuple[KernelSmoother, Array]]  # from `padded_groups`
    prior: Array  # (weights,): the count that each gets in addition
    bandwidth: float

    @classmethod
    def of(cls, circuit: Circuit, leaves: LeafFitter, bandwidth: float) -> "Smoother":
        """Each node gets the fitter's smoothing in all: a sum evenly, and a table in the shares of its column."""
        graph, prior = circuit.graph, 1 / circuit.weight_counts[owners(circuit.weight_counts)]
        tables, blurred = np.flatnonzero(graph.kind == TABLE), []
        for column, marginal in leaves.marginals.items():
            places = circuit.weights_of(tables[graph.variable[tables] == column]).reshape(-1, len(marginal))
            prior[places] = marginal
            if column in leaves.smoothers:
                blurred.append((leaves.smoothers[column], places))
        return cls(padded_groups(blurred, len(prior)), jnp.asarray(leaves.smoothing * prior), bandwidth)

    def __call__(self, counts: Array) -> Array:
        return _spread(counts, self.groups, self.bandwidth) + self.prior


def _spread(counts: Array, groups: list[tuple[KernelSmoother, Array]], bandwidth: float | Array) -> Array:
    for smoother, places in groups:
        tables = counts.at[places].get(mode="fill", fill_value=0)
        counts = counts.at[places].set(
            jax.vmap(KernelSmoother.smoothed, (0, 0, None))(smoother, tables, bandwidth), mode="drop"
        )
    return counts


def padded_groups(columns: Iterable[tuple[T, np.ndarray]], num_weights: int) -> list[tuple[T, Array]]:
    """Stacks columns of about equally many codes, so that few shapes are compiled.

    A column is a tree of arrays whose axes all run over its codes, and the places of its tables among the weights,
    as (tables, codes). The arrays are padded with 0, and the places with one past the end.
    """
    groups = defaultdict(list)
    for arrays, places in columns:
        padding = -places.shape[1] % SIZE_STEP
        places = np.pad(places.astype(np.int32), ((0, 0), (0, padding)), constant_values=num_weights)
        groups[places.shape].append((jax.tree.map(partial(np.pad, pad_width=(0, padding)), arrays), places))
    return [jax.tree.map(lambda *arrays: jnp.asarray(np.stack(arrays)), *members) for members in groups.values()]


def blurred_cccp(circuit: Circuit, smoother: Smoother, leaf_smoothing: float = 1e-3) -> Rule:
    def step(params: Params, statistics: Statistics, evaluate: Evaluate) -> Params:
        return Params(
            log_weights=log_proportions(circuit, smoother(statistics.counts), fallback=params.log_weights),
            leaves=maximize_leaves(circuit, params, statistics, leaf_smoothing),
        )

    return make_rule(circuit, needing("sums", step))


def blurred(rule: Rule, train: Rows, bandwidth: float = BANDWIDTH) -> Rule:
    """CCCP, with the counts of each table of ordered values spread to their neighbours before its step.

    Those are the tables of adaptive columns, and of any others with over two values and no labels.
    A table of many values then needs far fewer rows. The training likelihood may fall.

    Args:
        rule: From `cccp`, or another rule that normalises counts. The result works with `stochastic`.
        train: The rows, for how common each value is. Counts spread along the ranks of the values,
            so a spike leaks little. Columns of equally many plain values, as pixels are, share their ranks.
        bandwidth: The width of the kernel, as a multiple of Scott's rule for each table.

    >>> die, throws = jspn.build(jspn.Categorical(0, [1 / 6] * 6)), [[0], [1], [1], [3], [3], [4]]
    >>> new = jspn.blurred(jspn.cccp(die.circuit, 0), throws).update(die.params, throws)
    >>> bool(np.isfinite(new.log_weights).all())
    True
    """
    require_not_negative(bandwidth=bandwidth)
    if not isinstance(rule, Rule) or isinstance(rule.apply, GradientStep):
        raise TypeError("blurred takes a rule that normalises counts, as cccp does; call stochastic on its result")
    circuit, finite, columns = rule.circuit, with_finite_domains(rule.circuit), []
    data = training_data(flat_batch(train, circuit.variables), finite.variables)
    for variables, size, tables in _ordered_tables(finite):
        marginal = sum(marginal_of(data.x[:, variable], data.weight, size) for variable in variables) / len(variables)
        columns.append((KernelSmoother.of(np.asarray(marginal)), _positions(circuit, tables, size)))
    groups = padded_groups(columns, circuit.num_weights)
    step = partial(_blurred_step, rule.apply, groups, bandwidth, float(data.weight.sum()))
    return make_rule(circuit, needing(needs_of(rule.apply), step), getattr(rule.step, "axis_name", None))


def _positions(circuit: Circuit, tables: np.ndarray, size: int) -> np.ndarray:
    """(tables, size): their own log-weights, or the shared ones that they read."""
    factors = circuit.factors_of(circuit.weights_of(tables)).T.reshape(-1, size)
    return np.unique(factors[factors[:, 1] > factors[:, 0]], axis=0)


def _ordered_tables(circuit: Circuit) -> Iterator[tuple[list[int], int, np.ndarray]]:
    """The variables that share their ranks, their number of values, and those of their tables that own weights."""
    alike = defaultdict(list)
    for index, variable in enumerate(circuit.variables):
        if variable.labels is None and (size := variable.coded.size or 0) > 2:
            alike[size, index if variable.codec.codebook else None].append(index)
    graph, found = circuit.graph, False
    for (size, _), variables in alike.items():
        is_whole = (graph.kind == TABLE) & circuit.is_owner & (circuit.weights_read == size)
        if len(tables := np.flatnonzero(is_whole & np.isin(graph.variable, variables))):
            if size > MAX_VALUES:
                where = column_name(variables[0], circuit.variables[variables[0]].name)
                raise LimitError(
                    f"{where} has {size:,} values, and over {MAX_VALUES:,} cannot be blurred; make it adaptive"
                )
            found = True
            yield variables, size, tables
    if not found:
        raise StructureError("there is nothing to blur: no table has over two values without labels")


def _blurred_step(
    apply: Apply,
    groups: list[tuple[KernelSmoother, Array]],
    bandwidth: float,
    all_weight: float,
    params: Params,
    statistics: Statistics,
    evaluate: Evaluate,
) -> Params | tuple[Params, Info]:
    """Stepwise EM gives counts on the scale of a batch, but they are as sure as those of all rows."""
    scale = quotient(jnp.asarray(all_weight, statistics.counts.dtype), statistics.total_weight)
    groups = jax.lax.optimization_barrier(groups)  # or XLA would compute on them as it compiles
    counts = quotient(_spread(statistics.counts * scale, groups, bandwidth), scale)
    return apply(params, statistics._replace(counts=counts), evaluate)
