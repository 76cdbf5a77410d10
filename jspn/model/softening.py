"""Soft evidence as ordinary evidence for a wider circuit.

Each value of each variable gets a column, and its indicator is multiplied by an `Input` that reads it. Tables are
written out as sums of those products, as in the paper. The passes need to know nothing of it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jspn.data.batch import Batch, Soft, as_batch
from jspn.data.variables import Variable, column_name
from jspn.errors import DataError, LimitError
from jspn.graph.dag import FAMILY, INDICATOR, PRODUCT, SUM, TABLE
from jspn.graph.ragged import offsets_of, ranges
from jspn.leaves.inputs import LOG_ZERO
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.rewiring import Rewired, Rewiring
from jspn.tables.rows import as_matrix

MAX_EDGES = 2**27


class Softened(NamedTuple):
    """The wide columns are the variables, their values, and the constants 0, 1, … at which families are read."""

    circuit: Circuit
    wide: Rewired
    sizes: np.ndarray  # of each variable's domain; 0 if it takes no soft evidence
    constants: int

    @property
    def width(self) -> int:
        """The last axis of the log-likelihoods."""
        return max(variable.size or 1 for variable in self.circuit.variables)

    @property
    def places(self) -> np.ndarray:
        """Of the values' columns, in a flat row of log-likelihoods."""
        return ranges(np.arange(len(self.sizes)) * self.width, self.sizes)

    def rows(self, rows: Any) -> Batch:
        """For the wide circuit, from a `Soft` or a `Batch` of one."""
        soft, weight = as_batch(rows)
        logs, cells = self._checked(soft)
        xp: Any = jnp if has_tracers(logs, cells) else np
        logs = logs.reshape(*logs.shape[:-2], -1)[..., self.places]
        parts = [cells, xp.where(xp.isnan(logs), 0, xp.maximum(logs, LOG_ZERO)), np.arange(self.constants)]
        shape = np.broadcast_shapes(cells.shape[:-1], logs.shape[:-1])
        parts = [xp.broadcast_to(xp.asarray(part, logs.dtype), (*shape, part.shape[-1])) for part in parts]
        return Batch(xp.concatenate(parts, axis=-1), weight)

    def hidden(self, mask: Any) -> Any:
        """The wide columns to hide, if these variables are."""
        xp: Any = jnp if has_tracers(mask) else np
        return xp.concatenate([mask, mask[self.places // self.width], np.zeros(self.constants, bool)])

    def _checked(self, soft: Soft) -> tuple[Any, Any]:
        variables, xp = self.circuit.variables, jnp if has_tracers(soft.log_likelihoods) else np
        logs = xp.asarray(soft.log_likelihoods)
        logs = logs.astype(
            float if xp is np else jnp.promote_types(logs.dtype, np.float32) if logs.dtype != np.float64 else logs.dtype
        )
        if logs.ndim not in (2, 3) or logs.shape[-2:] != (len(variables), self.width):
            raise DataError(
                f"soft evidence must have the shape (rows, {len(variables)}, {self.width}), not {logs.shape}"
            )
        if xp is np:
            is_ignored = (self.sizes == 0)[:, None] & (np.nan_to_num(logs) != 0)
            is_infinite = (np.arange(self.width) < self.sizes[:, None]) & (logs == np.inf)
            for is_bad, cause in [
                (is_ignored, "it takes no soft evidence; give its value in cells"),
                (is_infinite, "a log-likelihood is +∞"),
            ]:
                if is_bad.any():
                    row, index, _ = np.argwhere(is_bad.reshape(-1, *logs.shape[-2:]))[0].tolist()
                    raise DataError.at(row, column_name(index, variables[index].name), cause)
        if soft.cells is None:
            return logs, np.full(len(variables), np.nan)
        cells, single = as_matrix(soft.cells, variables)
        if not single and logs.ndim == 3 and len(cells) != len(logs) and 1 not in (len(cells), len(logs)):
            raise DataError(f"soft evidence has {len(logs)} rows of log-likelihoods, but {len(cells)} of cells")
        return logs, cells[0] if single else cells


def softened(circuit: Circuit) -> Softened:
    return circuit.derived("softened", lambda: _softened(circuit))


def _softened(circuit: Circuit) -> Softened:
    graph, count, rewiring = circuit.graph, circuit.num_variables, Rewiring(circuit)
    sizes = np.array([0 if variable.bins else variable.size or 0 for variable in circuit.variables])
    if not sizes.any():
        raise DataError("no variable of this circuit has a finite domain, so it takes no soft evidence")
    first, values = offsets_of(sizes), ranges(np.zeros_like(sizes), sizes)
    pairs = [
        rewiring.add(INDICATOR, np.repeat(np.arange(count), sizes), values),
        rewiring.inputs(count + np.arange(first[-1])),
    ]
    cases = rewiring.add(PRODUCT, fan_in=np.full(first[-1], 2), children=np.stack(pairs, axis=1))

    new, is_soft = np.arange(len(graph)), graph.is_leaf & (sizes[graph.variable] > 0)
    indicators, tables = (np.flatnonzero(is_soft & (graph.kind == kind)) for kind in (INDICATOR, TABLE))
    if (edges := circuit.argument[tables].sum(dtype=int)) > MAX_EDGES:
        raise LimitError(f"soft evidence writes the tables out as {edges:,} edges; the limit is {MAX_EDGES:,}")
    new[indicators] = cases[first[graph.variable[indicators]] + circuit.argument[indicators]]
    children = cases[ranges(first[graph.variable[tables]], circuit.argument[tables])]
    new[tables] = rewiring.add(SUM, fan_in=circuit.argument[tables], like=tables, children=children)

    # A parametric leaf becomes a sum over the values, of its tied copy at each.
    leaves = np.flatnonzero(is_soft & (graph.kind >= FAMILY))
    own = sizes[graph.variable[leaves]]
    leaf, value = np.repeat(leaves, own), ranges(np.zeros_like(own), own)
    copies = rewiring.add(graph.kind[leaf], count + first[-1] + value, like=leaf)
    factors = np.stack([copies, cases[first[graph.variable[leaf]] + value]], axis=1)
    new[leaves] = rewiring.add(
        SUM, fan_in=own, children=rewiring.add(PRODUCT, fan_in=np.full(len(leaf), 2), children=factors)
    )

    rewiring.children[0], constants = new[graph.children].astype(np.int32), int(own.max(initial=0))
    wide = rewiring.finish(int(new[-1]), [Variable(None, "real")] * (int(first[-1]) + constants))
    return Softened(circuit, wide, sizes, constants)
