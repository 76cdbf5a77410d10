"""Plans where the scales of log-values are kept. The sums of a dense block have one between them, and tables none."""

import math
from typing import NamedTuple

import numpy as np

from jspn.graph.ragged import common_run_length, owners
from jspn.graph.scopes import mixed
from jspn.planner.inner_layers import products_of
from jspn.planner.program import InnerLayer, Products, Scales


class PlannedScales(NamedTuple):
    groups: tuple[tuple[InnerLayer, ...], ...]
    of_slot: np.ndarray  # 0 for a slot that has no scale


def plan_scales(groups: tuple[tuple[InnerLayer, ...], ...], num_unscaled: int, num_inputs: int) -> PlannedScales:
    """Gives every layer its `Scales`. The first ``num_unscaled`` input slots have no scale."""
    sizes = [np.full(layer.node.size // layer.block_size, layer.block_size) for group in groups for layer in group]
    of_slot = owners(np.concatenate([[num_unscaled], np.ones(num_inputs - num_unscaled, int), *sizes]))

    def with_scales(layer: InnerLayer) -> InnerLayer:
        return layer._replace(scales=Scales(of_slot[layer.first_slot], _products(layer.products, of_slot)))

    return PlannedScales(tuple(tuple(map(with_scales, group)) for group in groups), of_slot)


def _products(products: Products, of_slot: np.ndarray) -> Products | None:
    """Of each run of terms that read the same scales, as the children of a block often do, only the first reads."""
    read, width, num_steps = of_slot[products.factor], products.terms.count, len(products.factor)
    if not read.any():
        return None
    place = np.arange(read.shape[1]) // products.terms.longest if products.terms.owner is None else products.terms.owner
    first_term = np.arange(num_steps, dtype=np.int32)[:, None] * width
    term, read = (first_term + place.astype(np.int32, copy=False))[read > 0], read[read > 0]
    key = np.zeros(num_steps * width, np.uint64)
    np.add.at(key, term, mixed(np.arange(of_slot[-1] + 1))[read])
    run = math.gcd(common_run_length(key), width)
    return products_of(read[term % run == 0], term[term % run == 0] // run, num_steps, width // run)
