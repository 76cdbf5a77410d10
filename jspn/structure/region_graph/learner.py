"""Tensorised circuits on region graphs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from jspn.algebra.projection import marginalize
from jspn.columns.declarations import Declarations
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch, Rows, as_batch
from jspn.data.schema import Position, Schema
from jspn.door.rows import as_array_or_table
from jspn.errors import DataError
from jspn.graph.size import Size
from jspn.learning.resampling import at_most
from jspn.model.builder import Builder
from jspn.model.params import Model
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable
from jspn.settings import require_choice, require_count
from jspn.structure.region_graph.layers import Layers
from jspn.structure.region_graph.leaves import Leaves, own_leaves, patch_leaves, tied_leaves
from jspn.structure.region_graph.nested import from_nested
from jspn.structure.region_graph.patches import size_of_patch_leaves, with_patches
from jspn.structure.region_graph.regions import BUILT_IN
from jspn.structure.region_graph.size import size_of_layers

MAX_ROWS = 4000  # that the first leaves are estimated from


def region_graph(
    train: Rows,
    regions: Any = "quad_graph",
    *,
    shape: Sequence[int] | None = None,
    num_units: int = 32,
    layer: Literal["cp", "tucker"] = "cp",
    seed: int = 0,
    variables: Declarations = None,
    relations: Relations = None,
    tie_leaves: bool | Literal["patches"] = False,
) -> Model:
    """An untrained model with a vector of units for each region. Train it with `fit`, best with `stochastic` CCCP.

    Args:
        train: As in `learn_spn`. A row is an image, line by line, with the channels of a pixel together.
        regions: ``"quad_tree"`` joins blocks of 2 × 2, and ``"quad_graph"`` does so both rows first and
            columns first. ``"poon_domingos"`` cuts rectangles in every way along a coarse grid, and ``"dyadic"``
            halves them in both ways, down to pixels, which gives the best likelihood. Or your own: a variable,
            a list of parts that are multiplied, or a set of tuples, which are partitions to mix.
        shape: (height, width) or (height, width, channels). By default, a square.
        num_units: K, for each region.
        layer: ``"cp"`` has K² weights for each part, and ``"tucker"`` K³ for each two.
        seed: For the start.
        variables: As in `learn_spn`. By default, an image of whole numbers below 256 has tables, of one size.
        relations: As in `learn_spn`.
        tie_leaves: All pixels share K leaves for each channel, named ``"leaf"``. That is far fewer parameters.
            With ``"patches"``, the smallest groups of pixels share K products of leaves instead, and single pixels
            have no layer. On many images, that is nearly as good in about half the time.

    >>> rows = [[0, 0, 1, 1], [1, 0, 1, 0]]
    >>> jspn.region_graph(rows, "quad_tree", num_units=3).circuit.num_parameters
    63
    >>> jspn.region_graph(rows, [[0, 3], [1, 2]], num_units=3).circuit.num_parameters
    81
    """
    require_count(1, num_units=num_units)
    require_choice(("cp", "tucker"), layer=layer)
    if isinstance(tie_leaves, str):
        require_choice(("patches",), tie_leaves=tie_leaves)
    if is_image := isinstance(regions, str):
        require_choice(tuple(BUILT_IN), regions=regions)
    x, weight = as_batch(train)
    x, rng, builder = as_array_or_table(x), np.random.default_rng(seed), Builder()
    size = _values_of_pixels(x) if is_image else None
    table = RelatedTable.of(Batch(x, weight), size if variables is None else variables, relations)
    data = at_most(table.whole, MAX_ROWS, rng)
    if size and isinstance(variables, type):
        data = data._replace(variables=tuple(replace(each, size=each.size and size) for each in data.variables))
    schema, channels = Schema(table.differences.columns), 1
    if is_image:
        pixels = _pixels(shape, len(schema))
        root, channels = BUILT_IN[regions](pixels), pixels.shape[2]
    else:
        root = from_nested(regions, lambda key: int(schema.positions([key])[0]), len(schema))
    add_leaves: Callable[[Builder, TrainingData, int], Leaves]
    if tie_leaves == "patches":
        root, add_leaves = with_patches(root), partial(patch_leaves, channels=channels)
        of_leaves = size_of_patch_leaves(root, data.table_sizes.max())
    elif tie_leaves:
        add_leaves = partial(tied_leaves, channels=channels)
        of_leaves = Size(len(schema), weights=data.table_sizes[:channels].sum())
    else:
        add_leaves, of_leaves = own_leaves, data.size_of_leaves
    (of_leaves * num_units + size_of_layers(root, int(num_units), layer == "tucker")).require("this region graph")
    leaves = add_leaves(builder, data, num_units)
    model = builder.finish(Layers(builder, leaves, num_units, layer == "tucker", rng).root(root), data.variables)
    return table.completed(marginalize(*model, list(map(Position, table.kept)))) if table.dependents else model


def _values_of_pixels(x: Any) -> int | None:
    """A dark corner may show few of the values that a pixel can have."""
    if not isinstance(x, np.ndarray) or not x.size or x.dtype.kind not in "biuf":
        return None
    seen = x[~np.isnan(x)] if x.dtype.kind == "f" else x
    if not seen.size or seen.min() < 0 or seen.max() > 255 or (x.dtype.kind == "f" and (seen % 1).any()):
        return None
    return 256 if seen.max() > 31 else max(int(seen.max()) + 1, 2)


def _pixels(shape: Sequence[int] | None, count: int) -> np.ndarray:
    sides = (math.isqrt(count),) * 2 if shape is None else tuple(shape)
    if len(sides) not in (2, 3) or min(sides) < 1 or math.prod(sides) != count:
        given = "are no square" if shape is None else f"do not have the shape {sides}"
        raise DataError(f"rows of {count} cells {given}; give shape=(height, width) or (height, width, channels)")
    return np.arange(count).reshape(*sides[:2], -1)
