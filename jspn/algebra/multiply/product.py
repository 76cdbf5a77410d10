"""Writes the product of two models."""

from dataclasses import replace

import numpy as np

from jspn.algebra.multiply.leaves import add_leaves
from jspn.algebra.multiply.pairs import STRIDE, Lists, Pairs
from jspn.algebra.offsets import finish_with_offsets
from jspn.algebra.values import concrete_nodes
from jspn.errors import StructureError
from jspn.graph.dag import PRODUCT
from jspn.graph.ragged import in_parts, offsets_of, ranges
from jspn.model.builder import Builder
from jspn.model.inspect import prefixes_for
from jspn.model.params import Model
from jspn.settings import require_positive
from jspn.variables.variable import Variable, column_name


def multiply(first: Model, second: Model, *, max_size: int = 100_000_000) -> Model:
    """f(x) = f₁(x)·f₂(x), as one circuit. It is not normalised: its log partition is log Σₓ f₁(x)·f₂(x).

    The circuits must be *compatible*: where products of both have one scope, they split it alike.
    An `hmm` and an `automaton` are, as are circuits on one vtree, and any with a factorised one.
    Leaves multiply if one of the two has finitely many values, or both are Gaussians.

    Names and ties are kept. The sums that come from one named sum are tied, and a product of tables reads the
    entries of both. Two Gaussians become one, under the name of either. If the names of the two models clash,
    they get ``0/`` and ``1/`` before them.

    Raises:
        StructureError: If they are not compatible, or the nodes, edges and table entries would
            be over ``max_size``, or over the limit on memory. Each takes about 40 bytes.

    >>> squared = jspn.multiply((circuit, params), (circuit, params))
    >>> print(f"{np.exp(jspn.log_value(*squared, [1, 1])):.4f}")
    0.1681
    """
    require_positive(max_size=max_size)
    if not all(isinstance(model, tuple) and len(model) == 2 for model in (first, second)):
        raise TypeError("multiply takes two Models, each a circuit with its parameters")
    models = [concrete_nodes(*model, "multiply") for model in (first, second)]
    circuits = [model.circuit for model in models]
    variables = _common_variables(*(circuit.variables for circuit in circuits))
    builder, pairs, prefixes = Builder(), Pairs(circuits[0], circuits[1], max_size), prefixes_for(circuits)

    leaves, groups = np.concatenate(pairs.leaves), [_joined(lists) for lists in (*pairs.sums, pairs.products)]
    of_leaves = add_leaves(builder, models, prefixes, leaves, pairs)
    inner = np.concatenate([each.pairs for each in groups])
    keys, numbers = np.append(leaves, inner), np.append(of_leaves, len(builder) + np.arange(len(inner)))
    order = np.argsort(keys)
    keys, numbers = keys[order], numbers[order].astype(np.int32)

    for side, lists in enumerate(groups):
        of_lists, starts = numbers[np.searchsorted(keys, lists.children)], offsets_of(lists.lengths)
        parts = in_parts(lists.list, lists.lengths)
        children = np.concatenate([of_lists[ranges(starts[part], lists.lengths[part])] for part in parts])
        if side < 2:
            sums = np.divmod(lists.pairs, STRIDE)[side]
            models[side].copies(
                builder, sums, lists.lengths[lists.list], children, np.full(len(sums), -1), prefixes[side]
            )
        else:
            builder.extend(PRODUCT, -1, 0, lists.lengths[lists.list], children, ())
    return finish_with_offsets(builder, numbers[np.searchsorted(keys, pairs.root)], variables, models)


def _joined(parts: list[Lists]) -> Lists:
    starts = offsets_of(np.array([len(part.lengths) for part in parts], int))
    moved = [part._replace(list=part.list + start) for part, start in zip(parts, starts, strict=False)]
    return Lists(*map(np.concatenate, zip(Lists(*np.zeros((4, 0), np.int64)), *moved, strict=True)))


def _common_variables(first: tuple[Variable, ...], second: tuple[Variable, ...]) -> list[Variable]:
    """A side without names or labels, as a constraint is, takes those of the other."""
    if len(first) != len(second):
        raise StructureError(f"the first model has {len(first)} variables, but the second has {len(second)}")
    variables = []
    for index, (ours, theirs) in enumerate(zip(first, second, strict=True)):
        where = column_name(index, ours.name or theirs.name)
        if ours.codec.codebook or theirs.codec.codebook:
            raise StructureError(
                f"{where} is adaptive, and such leaves do not multiply; declare it categorical or real"
            )
        wider = max(ours, theirs, key=lambda each: (each.size or np.inf, each.labels is not None))
        labels = {ours.labels, theirs.labels} - {None}
        if (
            (ours.kind == "real") != (theirs.kind == "real")
            or len({ours.name, theirs.name} - {None}) > 1
            or labels - {wider.labels}
        ):
            raise StructureError(f"the models disagree on {where}: {ours} against {theirs}")
        channels = theirs.channels if ours.channels is None else ours.channels
        variables.append(
            replace(wider, name=ours.name or theirs.name, form=ours.form or theirs.form, channels=channels)
        )
    return variables
