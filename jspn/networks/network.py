"""A discrete network as its variables and tables, before it is compiled or after."""

from typing import NamedTuple

import numpy as np

from jspn.errors import FormatError, StructureError
from jspn.graph.ragged import offsets_of
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.variables.variable import Variable, names_of

ROW_TOLERANCE = 0.02  # a row of probabilities may miss 1 by so much, as 0.33, 0.33, 0.33 does


class Factor(NamedTuple):
    name: str
    scope: tuple[int, ...]  # the variable of each axis; in a Bayesian network, the child is the last
    log_table: np.ndarray


class Network(NamedTuple):
    """f(x) is the product of the factors. The i-th factor of a Bayesian network is the table of its i-th variable."""

    variables: tuple[Variable, ...]
    factors: tuple[Factor, ...]
    is_bayesian: bool

    @classmethod
    def of(cls, circuit: Circuit, params: Params) -> "Network":
        """The network that a circuit was compiled from, with the tables that these parameters give it."""
        if (shared := circuit.shared) is None or not shared.is_network:
            raise StructureError(
                "this circuit is no Bayesian or Markov network, as bayesian_network, markov_network and load make them"
            )
        entries = np.asarray(params.log_weights, float)[circuit.weight_offsets[-1] :]
        tables = np.split(entries, offsets_of(shared.lengths)[1:-1])
        layouts = [layout for layout in shared.layouts if layout is not None]
        factors = tuple(
            Factor(name, layout.scope or (), table.reshape(layout.shape))
            for name, layout, table in zip(shared.labels, layouts, tables, strict=True)
        )
        return cls(circuit.variables, factors, all(layout.is_conditional for layout in layouts))

    @property
    def has_proper_rows(self) -> bool:
        """Whether it is Bayesian with rows that add up to 1. Tables that `set_params` gave other rows are factors."""
        totals = (np.logaddexp.reduce(factor.log_table, axis=-1) for factor in self.factors)
        return self.is_bayesian and all((abs(total) < 1e-4).all() for total in totals)

    @property
    def sizes(self) -> list[int]:
        return [variable.size or 0 for variable in self.variables]

    @property
    def linked_scopes(self) -> list[tuple[int, ...]]:
        """Of each factor. A variable of one value links no others, so it is left out."""
        sizes = self.sizes
        return [tuple(variable for variable in factor.scope if sizes[variable] > 1) for factor in self.factors]

    @property
    def names(self) -> list[str]:
        return names_of(self.variables)

    def tables_to_write(self) -> list[np.ndarray]:
        """The entries, as files have them."""
        with np.errstate(over="ignore"):
            tables = [np.exp(factor.log_table) for factor in self.factors]
        for factor, table in zip(self.factors, tables, strict=True):
            if not np.isfinite(table).all():
                raise FormatError(f"an entry of {factor.name!r} is too large to write")
        return tables

    def states_of(self, variable: int) -> list[str]:
        own = self.variables[variable]
        return list(map(str, own.labels or range(own.size or 0)))


def finite_variable(name: str | None, size: int, labels: tuple[object, ...] | None = None) -> Variable:
    return Variable(name, "binary" if size == 2 else "categorical", size, labels)


def first_improper_row(table: np.ndarray) -> tuple[int, ...] | None:
    """The parents' values at which a conditional table is no distribution over its last axis, if there are any."""
    is_proper = (abs(table.sum(-1) - 1) <= ROW_TOLERANCE) & (table >= 0).all(-1)
    return None if is_proper.all() else tuple(map(int, np.unravel_index(np.argmin(is_proper), is_proper.shape)))


def require_conditional_tables(circuit: Circuit) -> None:
    """EM sets a table to the proportions of its counts. That is best only if f(1) is then 1, whatever they are."""
    tables = zip(circuit.shared.labels, circuit.shared.layouts, strict=True) if circuit.shared else ()
    if names := [name for name, layout in tables if layout and not layout.is_conditional]:
        raise StructureError(
            f"CCCP does not apply to a Markov network, or to a part or a product of any network: {names[0]!r} is no "
            "conditional distribution, so the partition function ties it to the other tables, and the step has no "
            "closed form. Use jspn.sma, eg, pgd or optimizer; or jspn.untie it, which gives each edge its own weight."
        )
