"""What the engine says of *partial answers*: rows in which some of the asked variables are still open.

Each leaf of an open variable takes its largest value, which bounds f at every way to fill the row in.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.data.evidence import Evidence
from jspn.door.answers import modes_of
from jspn.door.asking import each_row
from jspn.door.observations import Observations
from jspn.engine.distributions import Expectation, Leaves
from jspn.engine.induced_trees import InducedTrees
from jspn.engine.operations import decode, flows, values
from jspn.engine.posterior import Posterior
from jspn.engine.results import Maximize
from jspn.graph.size import require_array
from jspn.model.params import Model, Params
from jspn.planner.program import Program
from jspn.planner.sizes import power_of_two_in
from jspn.runtime.kernels import Kernel
from jspn.runtime.programs import program_of

MOST_ROWS, BATCH_CELLS = 64, 2**19  # of a batch of partial answers; the latter counts the values of all variables
FEW_LEAF_VALUES = 2**22
LEAST_SHARE = 1e-30  # a smaller one may have underflowed


class Bounds(NamedTuple):
    """Methods take (rows, variables) of cells, and give log f in float64."""

    model: Model
    is_asked: np.ndarray  # (variables,)
    is_deciding: np.ndarray  # (nodes,)
    soft: np.ndarray  # (variables, values): the log-potentials of one row's soft evidence, and otherwise 0
    leaf_potentials: Array  # (leaves,): from the mass of each to its value in a bound
    shares: Array  # (values, leaves): each leaf at each value, as a share of its largest

    @classmethod
    def of(cls, model: Model, is_asked: np.ndarray, is_deciding: np.ndarray, soft: np.ndarray | None) -> "Bounds":
        """``soft`` is NaN for the variables that have no soft evidence."""
        circuit, schema = model.circuit, model.circuit.schema
        is_soft = np.zeros_like(is_asked) if soft is None else ~np.isnan(soft[:, 0])
        # One width for all questions saves compiling again.
        is_small = circuit.num_leaves * schema.largest_domain <= FEW_LEAF_VALUES
        width = schema.largest_domain if is_small else int(schema.num_values[is_asked | is_soft].max(initial=1))
        require_array("this circuit's leaves at every value", (circuit.num_leaves, width), 16)
        logs = np.zeros((len(schema), width)) if soft is None else np.where(is_soft[:, None], soft[:, :width], 0)
        of_leaves = _of_leaves(program_of(circuit), model.params, is_asked, is_soft, logs)
        return cls(model, is_asked, is_deciding, logs, *of_leaves)

    @property
    def batch(self) -> int:
        """How many rows to ask about at a time."""
        return power_of_two_in(int(np.clip(BATCH_CELLS // self.soft.size, 8, MOST_ROWS)))

    @property
    def eps(self) -> float:
        """The rounding of the passes."""
        return float(np.finfo(self.shares.dtype).eps)

    def scores(self, cells: np.ndarray) -> np.ndarray:
        """Of whole answers."""
        return self._each(_log_values, cells, self.leaf_potentials) + self._of_soft(cells)

    def log_partition(self) -> float:
        nothing = np.full((1, len(self.is_asked)), np.nan)
        return float(self._each(_log_values, nothing, np.zeros(self.leaf_potentials.shape, self.shares.dtype))[0])

    def of_values(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bound of each row; and (rows, variables, values) of its bound if an open variable takes a value."""
        shares, bound = self._each(_shares_of_values, cells, self.leaf_potentials, self.shares, width=self.soft.size)
        bound = bound + self._of_soft(cells)
        return bound, bound[:, None, None] + np.log(np.maximum(shares, LEAST_SHARE))

    def of_best_trees(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bound that maximises at the deciding sums too; and the answer of the induced tree that it favours."""
        bound, answers = self._trees(
            cells, self.leaf_potentials, Maximize(np.zeros_like(self.is_asked), self.is_deciding)
        )
        return bound + self._of_soft(cells), answers

    def max_product(self, cells: np.ndarray) -> np.ndarray:
        """The answers of the best induced trees, without soft evidence."""
        everywhere = Maximize(np.ones_like(self.is_asked), np.ones_like(self.is_deciding))
        return self._trees(cells, np.zeros(self.leaf_potentials.shape, self.shares.dtype), everywhere)[1]

    def _trees(self, cells: np.ndarray, potentials: AnyArray, maximize: Maximize) -> tuple[np.ndarray, np.ndarray]:
        schema = self.model.circuit.schema
        codes, log_values = self._each(_best_trees, cells, potentials, maximize, width=len(schema))
        modes = modes_of(schema, codes, cells)
        listed = np.clip(np.round(np.nan_to_num(modes)), 0, np.maximum(schema.num_values - 1, 0))
        return log_values, np.where(np.isnan(cells) & self.is_asked, listed, cells)

    def _of_soft(self, cells: np.ndarray) -> np.ndarray:
        """What the soft evidence says of the values that the asked variables were given."""
        variables = np.flatnonzero(self.is_asked & self.soft.any(1))
        given = cells[:, variables]
        return np.asarray(np.where(np.isnan(given), 0, self.soft[variables, np.nan_to_num(given).astype(int)]).sum(1))

    def _each(self, kernel: Kernel[Any], cells: np.ndarray, *arguments: object, width: int = 1) -> Any:
        rows, is_many = Observations(cells, None, None, cells.shape[:1]), len(cells) > MOST_ROWS**2
        return each_row(kernel, *self.model, rows, *arguments, width=width, batch=None if is_many else self.batch)


@compiled()
def _of_leaves(
    program: Program, params: Params, is_asked: AnyArray, is_soft: AnyArray, soft: AnyArray
) -> tuple[Array, Array]:
    leaves, variable = Leaves.of(replace(program, largest_domain=soft.shape[1]), params), program.leaves.variable
    plain = leaves.log_values(jnp.arange(len(variable))[:, None], variable)[:, 0]
    log_values = plain + soft[variable].astype(leaves.dtype)
    largest = log_values.max(1)
    # Only a variable with a codebook has mass beyond its listed values, and the general way takes longer to compile.
    log_masses = jax.nn.logsumexp(plain, 1) if program.codes.is_empty else leaves.log_masses()
    wanted = jnp.where(is_asked[variable], largest, jax.nn.logsumexp(log_values, 1))
    potentials = jnp.where((is_asked | is_soft)[variable] & (log_masses > -jnp.inf), wanted - log_masses, 0)
    return potentials, jnp.where(log_values > -jnp.inf, jnp.exp(log_values - largest[:, None]), 0).T


@compiled()
def _log_values(program: Program, params: Params, evidence: Evidence, leaf_potentials: Array) -> Array:
    return values(program, params, replace(evidence, leaf_potentials=leaf_potentials))


@compiled()
def _shares_of_values(
    program: Program, params: Params, evidence: Evidence, leaf_potentials: Array, shares: Array
) -> tuple[Array, Array]:
    """The bound is linear in the leaves of each variable, so their flows say what is left of it at each value."""

    def of_row(shares: Array, posterior: Posterior) -> Array:
        return jax.vmap(lambda own: posterior.mean(Expectation(own, None)), out_axes=1)(shares)

    found = flows(program, params, replace(evidence, leaf_potentials=leaf_potentials), Partial(of_row, shares))
    return found.answers, found.log_values


@compiled()
def _best_trees(
    program: Program, params: Params, evidence: Evidence, leaf_potentials: Array, maximize: Maximize
) -> tuple[Array, Array]:
    return decode(program, params, replace(evidence, leaf_potentials=leaf_potentials), InducedTrees.modes, maximize)
