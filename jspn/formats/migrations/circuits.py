"""The circuits that the releases pickled, as a call of `Circuit` with the fields that it had then."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jspn.arrays import AnyArray
from jspn.door.tracing import has_tracers
from jspn.errors import StructureError
from jspn.formats.migrations.named_tuples import correct_each
from jspn.graph.dag import Graph
from jspn.model.circuit import Circuit, LeafSet
from jspn.model.params import Model, Params
from jspn.model.sharing.naming import Naming
from jspn.model.sharing.shared_weights import SharedWeights
from jspn.variables.variable import Variable


def initialize(
    circuit: Circuit,
    graph: Graph,
    argument: np.ndarray,
    leaf_sets: tuple[LeafSet, ...],
    variables: tuple[Variable, ...],
    naming: Naming | None = None,
    has_hard_zeros: bool = False,
    hard_zeros: np.ndarray | None = None,
    shared: SharedWeights | None = None,
) -> None:
    """Fills in a new circuit. Commit 3eb491b stored four of these fields, 6ab4420 six, and 8c3f52b all."""
    today = Circuit(
        graph=graph,
        argument=argument,
        leaf_sets=leaf_sets,
        variables=variables,
        naming=naming,
        hard_zeros=hard_zeros,
        shared=shared,
    )
    if has_hard_zeros and hard_zeros is None:
        today = with_unknown_zeros(today)
    object.__setattr__(circuit, "__class__", type(today))
    vars(circuit).update(vars(today))


@jax.tree_util.register_static
class UnknownZeros(Circuit):
    """A constraint of commit 6ab4420, which did not record where its zeros are. Only its parameters show them.

    Its ``hard_zeros`` mark no weight. In a `Model`, it becomes an ordinary circuit with the zeros of the parameters.
    """

    def hard_zeros_in(self, log_weights: AnyArray | None) -> AnyArray:
        if log_weights is None:
            raise StructureError(
                "this constraint was pickled without its parameters by an earlier jspn, and so does not know its "
                "zeros; use jspn.Model(circuit, params).circuit"
            )
        is_zero: AnyArray = log_weights == -np.inf
        return is_zero

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        return *copy_as(Circuit, self, None)._identity, "unknown zeros"

    def __reduce__(self) -> tuple[Any, ...]:
        return with_unknown_zeros, (copy_as(Circuit, self, None),)


def with_unknown_zeros(circuit: Circuit) -> Circuit:
    """The circuit as an `UnknownZeros`. Pickles name this function."""
    correct_each(Model, _with_zeros_of_its_params)
    return copy_as(UnknownZeros, circuit, np.zeros(circuit.num_weights, bool))


def _with_zeros_of_its_params(model: Model) -> Model:
    circuit, params = model
    if not isinstance(circuit, UnknownZeros) or not isinstance(params, Params) or has_tracers(params):
        return model
    if np.shape(params.log_weights) != (circuit.num_weights,):
        return model
    return model._replace(circuit=copy_as(Circuit, circuit, np.asarray(params.log_weights) == -np.inf))


def copy_as(cls: type[Circuit], circuit: Circuit, hard_zeros: np.ndarray | None) -> Circuit:
    """The circuit as an instance of ``cls``, with other hard zeros."""
    given = {each.name: getattr(circuit, each.name) for each in fields(circuit) if each.init}
    given["hard_zeros"] = hard_zeros
    return cls(**given)
