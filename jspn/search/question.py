"""What `most_probable` is asked, in the terms of a search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jspn.data.axes import errors_on_axes
from jspn.door.observations import Observations
from jspn.errors import DataError, StructureError, advised
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.hidden import augmented
from jspn.model.params import Model
from jspn.model.sharing.addressing import nodes_named
from jspn.model.state_variables import StateVariables
from jspn.networks.recompilation import with_last_if_small
from jspn.search.bounds import Bounds
from jspn.search.deciding_sums import deciding_sums
from jspn.variables.variable import column_name

Over = Sequence[int | str] | int | str | None
MANY_ROWS = 64  # they repay compiling a network again


class Question(NamedTuple):
    model: Model  # with a further variable for each hidden one that is asked for
    num_hidden: int
    is_hidden: np.ndarray  # marks their sums
    is_asked: np.ndarray  # (variables,)
    cells: np.ndarray  # (rows, variables)
    soft: np.ndarray | None  # (rows, variables, values) of log-potentials, with NaN for the cells that are not soft
    log_factor: np.ndarray  # (rows,): what the soft evidence adds to every answer

    @classmethod
    def of(cls, model: Model, rows: Observations, over: Over) -> "Question":
        circuit, params = model
        require_array("the rows of this search", rows.cells.shape, 32)
        with errors_on_axes(rows.leading):
            soft, log_factor = _soft_evidence(circuit, rows)
        cells, is_hidden = np.array(rows.cells, float), np.zeros(circuit.num_nodes, bool)
        variables, sums = _variables_and_sums(circuit, over)
        is_asked = np.isin(np.arange(circuit.num_variables), variables) & np.isnan(cells).any(0)
        for index in np.flatnonzero(is_asked & (circuit.schema.num_values == 0)).tolist():
            variable = circuit.variables[index]
            error = DataError(
                f"most_probable searches among finitely many values, but {column_name(index, variable.name)} is "
                f"{'real' if variable.kind == 'real' else 'a count without a bound'}."
            )
            raise advised(error, " Leave it out of {over}, so that it is summed out; or use mpe, which approximates.")
        if sums:
            circuit, is_hidden = StateVariables.of(augmented(circuit, sums))
        elif len(cells) >= MANY_ROWS and over is not None and circuit.shared and circuit.shared.is_network:
            circuit = circuit if is_asked.all() else with_last_if_small(circuit, frozenset(variables))
            is_hidden = np.zeros(circuit.num_nodes, bool)
        count = circuit.num_variables - len(is_asked)
        cells = np.pad(cells, ((0, 0), (0, count)), constant_values=np.nan)
        if soft is not None:
            soft = np.pad(soft, ((0, 0), (0, 0), (0, circuit.schema.largest_domain - soft.shape[2])))
            soft = np.pad(soft, ((0, 0), (0, count), (0, 0)), constant_values=np.nan)
        is_asked = np.append(is_asked, np.ones(count, bool))
        return cls(Model(circuit, params), count, is_hidden, is_asked, cells, soft, log_factor)

    def bounds(self, rows: slice) -> Bounds:
        """They hold for all these rows, which with soft evidence must be one."""
        is_summed = ~self.is_asked & np.isnan(self.cells[rows]).any(0)
        is_deciding = self.is_hidden | deciding_sums(self.model.circuit, self.is_asked, is_summed)
        return Bounds.of(self.model, self.is_asked, is_deciding, None if self.soft is None else self.soft[rows][0])

    def as_given(self, answers: np.ndarray) -> np.ndarray:
        """With −1 for a hidden variable that is not reached, as in `hidden_states`."""
        sizes = self.model.circuit.schema.num_values
        is_hidden = np.arange(len(sizes)) >= len(sizes) - self.num_hidden
        return np.where(is_hidden & (answers == sizes - 1), -1, answers)


def _soft_evidence(circuit: Circuit, rows: Observations) -> tuple[np.ndarray | None, np.ndarray]:
    """This also checks the cells."""
    plain = rows._replace(log_likelihoods=None, weight=None).evidence(circuit.schema)
    if rows.log_likelihoods is None:
        return None, np.zeros(plain.num_rows)
    own = rows._replace(weight=None).evidence(circuit.schema)
    factors = np.asarray(own.log_factors, float) - (
        0 if plain.log_factors is None else np.nan_to_num(plain.log_factors)
    )
    return np.where(np.asarray(own.is_soft)[..., None], np.asarray(own.log_potentials), np.nan), factors.sum(1)


def _variables_and_sums(circuit: Circuit, over: Over) -> tuple[list[int], list[int | str]]:
    """A name is a variable's if any has it, and otherwise that of some sums."""
    if over is None:
        return list(range(circuit.num_variables)), []
    keys = [over] if isinstance(over, str | int | np.integer) else list(over)
    names = {variable.name for variable in circuit.variables}
    sums = [key for key in keys if isinstance(key, str) and key not in names and _names_nodes(circuit, key)]
    others = [key for key in keys if key not in sums]
    return circuit.schema.positions(others) if others or not sums else [], list(sums)


def _names_nodes(circuit: Circuit, name: str) -> bool:
    try:
        return bool(nodes_named(circuit, name).size)
    except StructureError:
        return False
