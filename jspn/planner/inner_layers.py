"""Gives every sum a slot of the value buffer, and writes the inner layers."""

from typing import NamedTuple

import numpy as np

from jspn.graph.ragged import offsets_of, ranks, short_ranges
from jspn.graph.size import Size
from jspn.model.circuit import Circuit
from jspn.model.segments import Stretch
from jspn.planner.input_layers import InputLayers
from jspn.planner.padding import in_rows
from jspn.planner.program import DenseSums, InnerLayer, Products, SparseSums, TuckerSums
from jspn.planner.schedule import DENSE, Steps
from jspn.planner.terms import Terms

PADDING = -1
MAX_PADDED_FACTORS = 1.5  # times their number; terms with equally many factors need no scatter


class InnerLayers(NamedTuple):
    groups: tuple[tuple[InnerLayer, ...], ...]
    term: np.ndarray  # the number of each term, counted through all layers
    num_terms: int  # with padding
    slot: np.ndarray  # of each node that has one, and then of each group of leaves
    num_slots: int


def plan_inner_layers(circuit: Circuit, terms: Terms, schedule: list[Steps], inputs: InputLayers) -> InnerLayers:
    slot, num_slots = np.append(np.zeros(terms.num_nodes, np.int32), inputs.slot), inputs.num_slots
    first_term, factors = offsets_of(terms.num_terms), terms.factor[np.argsort(terms.factor_term, kind="stable")]
    num_factors = np.bincount(terms.factor_term, minlength=first_term[-1]).astype(np.int32)
    has_weight = np.bincount(terms.weight_term, minlength=first_term[-1]) > 0
    first_factor, number, num_terms, groups = (
        offsets_of(num_factors).astype(np.int32),
        np.zeros(first_term[-1], np.int32),
        0,
        [],
    )
    sums: SparseSums | DenseSums
    for steps in schedule:
        layers, num_steps = [], int(steps.step[-1]) + 1
        for kind in np.unique(steps.kind).tolist():
            units, step = steps.units[steps.kind == kind], steps.step[steps.kind == kind]
            if kind < DENSE:
                sums, nodes = _sparse_sums(terms, units, step, num_steps)
            else:
                sums, nodes = _dense_sums(circuit, terms, kind - DENSE, units, step, num_steps)
            slot[nodes[nodes != PADDING]] = num_slots + np.flatnonzero(nodes != PADDING)
            first_slot = num_slots + nodes.shape[1] * np.arange(num_steps)

            own = short_ranges(first_term[units], terms.num_terms[units])
            term_step = np.repeat(step.astype(np.int32), terms.num_terms[units])
            width = int(np.bincount(term_step).max())
            Size(edges=num_terms + num_steps * width).require_indices("this circuit, with its padding,")
            place = term_step * width + ranks(term_step).astype(np.int32)
            read = factors[short_ranges(first_factor[own], num_factors[own])]
            products = products_of(1 + read, np.repeat(place, num_factors[own]), num_steps, width)

            number[own], needs_bias = num_terms + place, kind < DENSE or has_weight[own].any()
            numbers = (
                num_terms + np.arange(num_steps * width, dtype=np.int32).reshape(num_steps, width)
                if needs_bias
                else None
            )
            layers.append(InnerLayer(first_slot, products, numbers, sums, nodes % circuit.num_nodes))
            num_slots, num_terms = num_slots + nodes.size, num_terms + num_steps * width
        groups.append(tuple(_reading_slots(layer, np.append(np.int32(0), slot)) for layer in layers))
    return InnerLayers(tuple(groups), number, num_terms, slot, num_slots)


def products_of(read: np.ndarray, term: np.ndarray, num_steps: int, width: int) -> Products:
    """From each factor and its term, where every step has ``width`` terms. Padding reads 0."""
    (step, place), most = np.divmod(term, width), int(np.bincount(term).max())
    if width * most <= MAX_PADDED_FACTORS * np.bincount(step).max():
        most += width * most == 1  # XLA would delay the read of a single slot, and copy the buffer in each step
        factor = in_rows(term, read, 0, (num_steps * width, most))
        return Products(factor.reshape(num_steps, -1), Stretch.even(width, most))
    owner = in_rows(step, place, width - 1, (num_steps, 0))
    return Products(in_rows(step, read, 0, (num_steps, 0)), Stretch.scattered(owner, width))


def _reading_slots(layer: InnerLayer, slot: np.ndarray) -> InnerLayer:
    """With slots in place of nodes and groups of leaves, which were counted from 1."""
    return layer._replace(products=layer.products._replace(factor=slot[layer.products.factor]))


def _sparse_sums(terms: Terms, units: np.ndarray, step: np.ndarray, num_steps: int) -> tuple[SparseSums, np.ndarray]:
    """The sums, and their nodes as (steps, sums)."""
    nodes, fan_in = in_rows(step, terms.singles[units], PADDING, (num_steps, 0)), terms.num_terms[units]
    count = nodes.shape[1]
    if (fan_in == fan_in[0]).all():
        return SparseSums(Stretch.even(count, int(fan_in[0]))), nodes
    owner = in_rows(np.repeat(step, fan_in), np.repeat(ranks(step), fan_in), count - 1, (num_steps, 0))
    return SparseSums(Stretch.scattered(owner, count)), nodes


def _dense_sums(
    circuit: Circuit, terms: Terms, shape: int, units: np.ndarray, step: np.ndarray, num_steps: int
) -> tuple[DenseSums, np.ndarray]:
    blocks = terms.dense[shape]
    chosen = units - len(terms.singles) - sum(len(each.nodes) for each in terms.dense[:shape])
    nodes, position = blocks.nodes[chosen], blocks.position if len(blocks.position) == 1 else blocks.position[chosen]
    first, placed = circuit.first_weight[nodes].astype(np.int32), in_rows(step, nodes, PADDING, (num_steps, 0))
    if len(nodes) > 1 and (first == first[:1]).all() and (position == position[:1]).all():
        weight = (first[:1, :, None] + position[:1])[None]
    else:
        weight = in_rows(step, first[..., None] + position.astype(np.int32), circuit.num_weights, (num_steps, 0))
    sums = TuckerSums(weight, blocks.num_left) if blocks.num_left else DenseSums(weight)
    return sums, placed.reshape(num_steps, -1)
