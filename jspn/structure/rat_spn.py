"""Random tensorised SPNs (Peharz et al., 2019)."""

import numpy as np

from jspn.columns.declarations import Declarations
from jspn.columns.leaves import LeafFitter
from jspn.data.batch import Rows
from jspn.graph.size import Size
from jspn.learning.resampling import at_most
from jspn.model.builder import Builder
from jspn.model.params import Model
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable
from jspn.settings import require_count

MAX_ROWS = 2000  # that the first leaves are estimated from
OWN_ROWS = 8  # about how many rows set a leaf apart from the others


def rat_spn(
    train: Rows,
    *,
    depth: int = 2,
    repetitions: int = 8,
    num_sums: int = 8,
    num_leaves: int = 8,
    seed: int = 0,
    variables: Declarations = None,
    relations: Relations = None,
) -> Model:
    """An untrained model whose structure is random: the variables are halved again and again.

    A region that is halved has sums over all products of one node from each half. The rows give
    only the kinds of the columns and a start for the leaves. Train the model with `fit`.

    Args:
        train: As in `learn_spn`.
        depth: How often the variables are halved, as far as there are enough of them.
        repetitions: The number of random hierarchies, which the root mixes.
        num_sums: For each inner region.
        num_leaves: The number of factorised distributions for each smallest region.
        seed: The same seed gives the same model.
        variables: As in `learn_spn`.
        relations: As in `learn_spn`.

    >>> jspn.rat_spn([[0, 0, 1, 1]], depth=1, repetitions=2, num_leaves=3).circuit.num_parameters
    66
    """
    require_count(1, depth=depth, repetitions=repetitions, num_sums=num_sums, num_leaves=num_leaves)
    builder, rng = Builder(), np.random.default_rng(seed)
    table = RelatedTable.of(train, variables, relations)
    data = at_most(table.data, MAX_ROWS, rng)
    leaves = LeafFitter(data, 0.1)
    inner, num_tops = _size_of_hierarchy(len(data.variables), depth, int(num_sums), int(num_leaves))
    size = (inner + data.size_of_leaves * num_leaves) * repetitions + Size.of_sums(1, num_tops * int(repetitions))
    size.require("this rat_spn")

    def sums(children: np.ndarray, count: int) -> np.ndarray:
        weights = rng.uniform(0.1, 1, (count, len(children)))
        return builder.sums(children, np.log(weights / weights.sum(1, keepdims=True)))

    def factorized(columns: np.ndarray) -> int:
        weight = OWN_ROWS * data.weight / data.weight.sum()
        return builder.product(leaves.add_leaves(builder, data.x[:, columns], weight + rng.poisson(weight), columns))

    def products(columns: np.ndarray, depth: int) -> np.ndarray:
        """The products over a region. This recurses once for each halving."""
        if depth == 0 or len(columns) == 1:
            return np.array([factorized(columns) for _ in range(num_leaves)])
        left, right = (
            products(half, 0) if depth == 1 or len(half) == 1 else sums(products(half, depth - 1), num_sums)
            for half in np.array_split(columns, 2)
        )
        return builder.products(np.stack(np.meshgrid(left, right), axis=-1)).ravel()

    tops = [products(rng.permutation(len(data.variables)), depth) for _ in range(repetitions)]
    return table.completed(builder.finish(sums(np.concatenate(tops), 1)[0], data.variables))


def _size_of_hierarchy(count: int, depth: int, num_sums: int, num_leaves: int) -> tuple[Size, int]:
    """The sums and products over a region of so many variables, and how many products are at its top."""
    if depth == 0 or count == 1:
        return Size.of_products(num_leaves, count), num_leaves
    size, pairs = Size(), 1
    for half in (count + 1) // 2, count // 2:
        below, num_tops = _size_of_hierarchy(half, depth - 1, num_sums, num_leaves)
        has_sums = depth > 1 and half > 1
        size += below + Size.of_sums(num_sums * has_sums, num_tops)
        pairs *= num_sums if has_sums else num_tops
    return size + Size.of_products(pairs, 2), pairs
