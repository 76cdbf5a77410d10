"""Takes variables out of a model, by summing over them or by fixing them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jspn.algebra.values import concrete_nodes, node_log_values
from jspn.data.batch import Rows
from jspn.door.asking import refuse_impossible
from jspn.door.checks import check_domains
from jspn.door.rows import flat_batch
from jspn.errors import DataError
from jspn.graph.dag import SUM
from jspn.graph.ragged import in_parts
from jspn.graph.scopes import count_in_scopes
from jspn.model.builder import Builder
from jspn.model.circuit import Circuit
from jspn.model.inspect import Nodes
from jspn.model.params import Model, Params
from jspn.variables.variable import Variable

ROUNDING = 1e-6  # a log-factor below this is the rounding of normalised weights


def marginalize(circuit: Circuit, params: Params, keep: Sequence[int | str] | int | str) -> Model:
    """The model of the variables in ``keep``, in that order, with the others summed out.

    Nodes keep their names and ties, and f its total mass.

    >>> print(f"{np.exp(jspn.log_prob(*jspn.marginalize(circuit, params, [1]), [1])):.2f}")
    0.50
    """
    model, kept = concrete_nodes(circuit, params, "marginalize"), circuit.schema.positions(keep)
    if not len(kept) or len(set(kept)) < len(kept):
        raise DataError(f"keep must name at least one variable, and none twice, but it is {keep!r}")
    return _projected(model, list(kept), np.full(circuit.num_variables, np.nan), normalize=False)


def condition(circuit: Circuit, params: Params, evidence: Rows) -> Model:
    """p(the rest | one row of evidence), as a model of its missing variables, in order, whose log partition is 0.

    Nodes keep their names and ties.

    >>> print(f"{np.exp(jspn.log_value(*jspn.condition(circuit, params, [1, np.nan]), [1])):.2f}")
    0.82
    """
    model, schema = concrete_nodes(circuit, params, "condition", evidence), circuit.schema
    rows = np.asarray(flat_batch(evidence, circuit.variables).x, float)
    if len(rows) != 1:
        raise DataError(f"condition takes one row of evidence, not {len(rows)}")
    check_domains(schema, rows)
    if not np.isnan(rows).any():
        raise DataError("the evidence has every variable, so none is left to model")
    cells = np.asarray(schema.encoded(rows)[0] if schema.codebooks else rows)[0] - schema.offset
    return _projected(model, np.flatnonzero(np.isnan(cells)).tolist(), cells, normalize=True)


def _projected(model: Nodes, kept: list[int], cells: np.ndarray, normalize: bool) -> Model:
    """A node without a kept variable is a number. A product that loses such factors gets a one-child sum above it."""
    graph, builder = model.graph, Builder()
    variable = np.full(model.circuit.num_variables + 1, -1)  # the last is for inner nodes
    variable[kept] = np.arange(len(kept))
    stays = count_in_scopes(graph, variable[graph.variable] >= 0) > 0
    values = node_log_values(model, cells, ~stays | normalize)
    if normalize and values[-1] == -np.inf:
        refuse_impossible(model.circuit, model.params, 0)

    nodes, lost = np.flatnonzero(stays), np.flatnonzero(~stays[graph.children])
    loser = np.searchsorted(graph.offsets, lost, "right") - 1
    factor = np.bincount(loser, values[graph.children[lost]], len(graph)) * 1.0
    factor[-1] -= values[-1] if normalize else 0
    scaled = np.flatnonzero(stays & (abs(factor) > ROUNDING))
    number = np.cumsum(stays, dtype=np.int32) - 1
    inside = number[scaled]
    number[scaled] = len(nodes) + np.arange(len(scaled))

    parts = (graph.children[graph.edges_of(part)] for part in in_parts(nodes, graph.fan_in))
    children = np.concatenate([number[part[stays[part]]] for part in parts])
    fan_in = (graph.fan_in - np.bincount(loser, minlength=len(graph)))[nodes]
    model.copies(builder, nodes, fan_in, children, variable[graph.variable[nodes]])
    builder.extend(SUM, -1, 0, np.ones(len(scaled), int), inside, factor[scaled])
    builder.has_hard_zeros |= bool((factor[scaled] == -np.inf).any())
    variables = [model.circuit.variables[index] for index in kept]
    if kept != list(range(len(kept))):  # it is no longer the start of a sequence, and positions have moved
        variables = [_moved(each) for each in variables]
    return builder.finish(number[-1], variables)


def _moved(variable: Variable) -> Variable:
    """The variable at another position. Without names, its relations go by position, and so are lost."""
    if variable.name:
        return replace(variable, channels=None)
    return replace(variable, channels=None, determinant=None, orders=())
