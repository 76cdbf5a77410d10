"""From a circuit to its program, step by step. docs/architecture.md follows a small circuit through them."""

import jax
import numpy as np

from jspn.data.codes import CodeIndex
from jspn.graph.dag import table_sizes
from jspn.graph.ragged import owners
from jspn.graph.scopes import spans_of
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import default_float
from jspn.planner.blocks import find_dense_blocks
from jspn.planner.columns import are_compact
from jspn.planner.indicators import fold_indicators
from jspn.planner.inner_layers import InnerLayers, plan_inner_layers
from jspn.planner.input_layers import (
    InputLayers,
    by_variable,
    kinds_of_leaves,
    leaf_index,
    plan_input_layers,
)
from jspn.planner.program import ByVariable, OneHotLayer, Program
from jspn.planner.readers import is_always_one
from jspn.planner.scales import plan_scales
from jspn.planner.schedule import schedule
from jspn.planner.sequence import plan_sequence
from jspn.planner.sizes import limits, rows_in_a_tile
from jspn.planner.terms import Groups, find_terms, inputs_of_units

MAX_GROUP_NATS = 1200  # float32 keeps four digits of such a log-value
NUMBER_VALUES = 8  # a parametric leaf is taken to cost as many nats as a table of so many


def plan(circuit: Circuit, is_soft: bool = False) -> Program:
    """The program of a circuit. With ``is_soft``, it also takes soft evidence."""
    spans = spans_of(circuit.graph, circuit.graph.is_leaf) if circuit.has_ties and not circuit.has_network else None
    circuit, source, node = fold_indicators(circuit)
    graph, schema = circuit.graph, circuit.schema
    dense = find_dense_blocks(graph, circuit.first_weight)
    terms = find_terms(circuit, dense, kinds_of_leaves(circuit))
    if source is not None:
        has_factor = ~is_always_one(source)[terms.weight]
        terms = terms._replace(weight=terms.weight[has_factor], weight_term=terms.weight_term[has_factor])
    inputs = plan_input_layers(circuit, terms.groups)
    reads, leaves = inputs_of_units(terms), leaf_index(circuit)
    sequence = plan_sequence(circuit, terms, reads, leaves, inputs.slot, node)
    inner = plan_inner_layers(circuit, terms, schedule(terms, reads), inputs)
    table_size = table_sizes(graph, circuit.argument, len(schema))
    has_large_groups = _has_large_groups(circuit, terms.groups, table_size)
    num_unscaled = 1 + sum(layer.num_groups for layer in inputs.tables if not (is_soft or has_large_groups))
    scales = plan_scales(inner.groups, num_unscaled, inputs.num_slots)
    soft = _soft_leaves(circuit, terms.groups, inputs, inner.num_slots) if is_soft else None
    is_padding = np.ones(inner.num_terms, bool)
    is_padding[inner.term] = False

    program = Program(
        leaves=leaves,
        codes=CodeIndex.of(schema),
        tables=inputs.tables,
        families=inputs.families,
        soft=soft,
        groups=tuple(tuple(layer._replace(node=node[layer.node]) for layer in group) for group in scales.groups),
        sequence=sequence,
        weight=terms.weight,
        weight_term=inner.term[terms.weight_term],
        is_padding=is_padding,
        root=inner.slot[terms.num_nodes - 1],
        root_scale=scales.of_slot[inner.slot[terms.num_nodes - 1]],
        source=source,
        spans=spans,
        table_size=table_size,
        is_discrete=schema.is_discrete,
        num_values=schema.num_values,
        largest_domain=schema.largest_domain,
        longest_table=max(int(table_size.max()), 1),
        num_slots=inner.num_slots,
        num_input_slots=int(inputs.slot.max()) + 1,
        num_scales=int(scales.of_slot[-1]) + 1,
        num_unscaled=num_unscaled,
        has_large_groups=has_large_groups,
        has_compact_columns=are_compact(sequence, table_size, circuit),
        tile=_tile(circuit, inputs, inner, soft, sum(blocks.num_edges for blocks in dense)),
    )
    types = {"i": np.dtype(np.int32), "f": default_float(), "b": np.dtype(bool)}
    return jax.tree.map(lambda array: np.asarray(array, types[np.asarray(array).dtype.kind]), program)


def _has_large_groups(circuit: Circuit, groups: Groups, table_size: np.ndarray) -> bool:
    nats = np.log(np.where(table_size, table_size, NUMBER_VALUES))[circuit.graph.variable[groups.leaf]]
    return bool(np.bincount(owners(groups.sizes), nats).max() > MAX_GROUP_NATS)


def _soft_leaves(circuit: Circuit, groups: Groups, inputs: InputLayers, num_slots: int) -> ByVariable:
    slot = inputs.slot[owners(groups.sizes)]
    is_finite = circuit.schema.num_values[circuit.graph.variable[groups.leaf]] > 0
    soft = by_variable(circuit, groups.leaf[is_finite], slot[is_finite], num_slots)
    require_array("this circuit's leaves at every value", (*soft.leaf.shape, circuit.schema.largest_domain), 16)
    return soft


def _tile(circuit: Circuit, inputs: InputLayers, inner: InnerLayers, soft: ByVariable | None, dense_edges: int) -> int:
    """A tile has more rows where it must repay the reading of many weights, or many narrow steps."""
    numbers_in_a_row = inner.num_slots + inner.num_terms + circuit.num_variables
    one_hot = [layer for layer in inputs.tables if isinstance(layer, OneHotLayer)]
    numbers_in_a_row += sum(_features_at_a_time(layer) for layer in one_hot)
    numbers_in_a_row += sum(len(layer.leaf) for layer in inputs.families)
    if soft is not None:
        numbers_in_a_row += soft.leaf.size + len(soft.variable) * circuit.schema.largest_domain
    has_narrow_steps = inner.num_terms < limits().step_cost * sum(len(group[0].first_slot) for group in inner.groups)
    return rows_in_a_tile(numbers_in_a_row, dense_edges > 32 * numbers_in_a_row or has_narrow_steps)


def _features_at_a_time(layer: OneHotLayer) -> int:
    """Of a row. A large layer makes them for a few blocks at a time, about as many as fit the cache."""
    return int(min(layer.value.size, max(layer.value.shape[1], limits().cache_bytes / 128)))
