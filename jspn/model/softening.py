"""Soft evidence as ordinary evidence for a wider circuit.

Each value of each variable gets a column, and its indicator is multiplied by an `Input` that reads it. Tables are
written out as sums of those products, as in the paper. The passes need to know nothing of it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jspn.data.axes import common_leading_axes, errors_on_axes
from jspn.data.batch import Batch, Soft, as_batch
from jspn.data.variables import Variable, column_name
from jspn.errors import DataError
from jspn.graph.dag import FAMILY, INDICATOR, PRODUCT, SUM, TABLE
from jspn.graph.ragged import offsets_of, ranges
from jspn.graph.size import Size
from jspn.leaves.inputs import LOG_ZERO
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.domains import with_finite_domains
from jspn.model.gaps import Gaps, gaps_of, state_gaps
from jspn.model.rewiring import Rewired, Rewiring
from jspn.tables.rows import as_rows

MAX_ROUNDING = 2**-8  # of a cell, in the scale of its column


class Softened(NamedTuple):
    """The wide columns are the variables, their values, the constants 0, 1, … at which families are read, and marks.

    A variable's mark is missing where neither its cell nor its log-likelihoods say anything. EM's `Gaps` go by these.
    """

    circuit: Circuit
    wide: Rewired
    sizes: np.ndarray  # of each variable's domain; 0 if it takes no soft evidence
    constants: int

    @property
    def width(self) -> int:
        """The last axis of the log-likelihoods."""
        return _largest_domain(with_finite_domains(self.circuit))

    @property
    def places(self) -> np.ndarray:
        """Of the values' columns, in a flat row of log-likelihoods."""
        return ranges(np.arange(len(self.sizes)) * self.width, self.sizes)

    def rows(self, rows: Any) -> Batch:
        """For the wide circuit, from a `Soft` or a `Batch` of one."""
        soft, weight = as_batch(rows)
        logs, cells = self._checked(soft)
        xp: Any = jnp if has_tracers(logs, cells) else np
        if has_tracers(logs) and not has_tracers(cells):
            self._require_digits(np.asarray(cells, float), logs.dtype)
        leading = common_leading_axes(log_likelihoods=logs.shape[:-2], cells=cells.shape[:-1])
        logs, cells = xp.where(xp.isnan(logs), 0, xp.maximum(logs, LOG_ZERO)), xp.asarray(cells, logs.dtype)
        logs = xp.broadcast_to(logs, (*leading, *logs.shape[-2:]))
        cells = xp.broadcast_to(cells, logs.shape[:-1])
        is_value = xp.broadcast_to(np.arange(self.width) < self.sizes[:, None], logs.shape)
        marks = xp.where(xp.isnan(cells) & ~(is_value & (logs != 0)).any(-1), np.nan, xp.zeros_like(cells))
        values = logs.reshape(*leading, len(self.sizes) * self.width)[..., self.places]
        constants = xp.broadcast_to(xp.arange(self.constants, dtype=logs.dtype), (*leading, self.constants))
        return Batch(xp.concatenate([cells, values, constants, marks], axis=-1), weight)

    def hidden(self, mask: Any) -> Any:
        """The wide columns to hide, if these variables are."""
        xp: Any = jnp if has_tracers(mask) else np
        return xp.concatenate([mask, mask[self.places // self.width], np.zeros(self.constants, bool), mask])

    def _require_digits(self, cells: np.ndarray, dtype: np.dtype) -> None:
        """Cells take the precision of traced log-likelihoods before their offsets are taken off."""
        scales = np.array([each.scale if each.offset and each.scale else np.inf for each in self.circuit.variables])
        if (is_lost := abs(cells.astype(dtype) - cells) > MAX_ROUNDING * scales).any():
            index = int(np.argwhere(is_lost)[0, -1])
            raise DataError(
                f"{column_name(index, self.circuit.variables[index].name)}: beside traced log-likelihoods, its cells "
                f"would lose their digits in {dtype}; enable jax_enable_x64"
            )

    def _checked(self, soft: Soft) -> tuple[Any, Any]:
        variables, xp = self.circuit.variables, jnp if has_tracers(soft.log_likelihoods) else np
        logs = xp.asarray(soft.log_likelihoods)
        logs = logs.astype(
            float if xp is np else jnp.promote_types(logs.dtype, np.float32) if logs.dtype != np.float64 else logs.dtype
        )
        declared = _largest_domain(self.circuit)  # the width without the counts that only their leaves make finite
        if logs.shape[-2:] == (len(variables), declared) and declared < self.width:
            is_unbounded = np.array([variable.size is None for variable in variables])
            if xp is jnp or not np.nan_to_num(logs[..., is_unbounded, :]).any():
                logs = xp.pad(logs, [(0, 0)] * (logs.ndim - 1) + [(0, self.width - declared)])
        if logs.shape[-2:] != (len(variables), self.width):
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
                    with errors_on_axes(logs.shape[:-2]):
                        raise DataError.at(row, column_name(index, variables[index].name), cause)
        return logs, np.full(len(variables), np.nan) if soft.cells is None else as_rows(soft.cells, variables)


def _largest_domain(circuit: Circuit) -> int:
    return max(variable.size or 1 for variable in circuit.variables)


def softened(circuit: Circuit) -> Softened:
    return circuit.derived("softened", lambda: _softened(circuit))


def _softened(circuit: Circuit) -> Softened:
    graph, count, rewiring = circuit.graph, circuit.num_variables, Rewiring(circuit)
    sizes = np.array(
        [0 if variable.bins else variable.size or 0 for variable in with_finite_domains(circuit).variables]
    )
    if not sizes.any():
        raise DataError("no variable of this circuit has a finite domain, so it takes no soft evidence")
    _size_of_wide(circuit, sizes).require("this circuit, written out for soft evidence")
    first, values = offsets_of(sizes), ranges(np.zeros_like(sizes), sizes)
    pairs = [
        rewiring.add(INDICATOR, np.repeat(np.arange(count), sizes), values),
        rewiring.inputs(count + np.arange(first[-1])),
    ]
    cases = rewiring.add(PRODUCT, fan_in=np.full(first[-1], 2), children=np.stack(pairs, axis=1))

    new, is_soft = np.arange(len(graph)), graph.is_leaf & (sizes[graph.variable] > 0)
    indicators, tables = (np.flatnonzero(is_soft & (graph.kind == kind)) for kind in (INDICATOR, TABLE))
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
    wide = rewiring.finish(int(new[-1]), [Variable(None, "real")] * (int(first[-1]) + constants + count))
    if wide.circuit.has_ties:
        # Without ties of its own, the circuit skips only parametric leaves, which never count a missing cell.
        skipped = np.arange(len(graph)) if circuit.has_ties else leaves
        spans, first_mark = np.zeros((rewiring.count, 2), np.int32), wide.circuit.num_variables - count
        spans[new[skipped]] = first_mark + gaps_of(circuit).spans[skipped]
        state_gaps(wide.circuit, Gaps(spans[wide.number], circuit.has_ties))
    return Softened(circuit, wide, sizes, constants)


def _size_of_wide(circuit: Circuit, sizes: np.ndarray) -> Size:
    """What is added: three nodes for each value, an edge for each entry of a table, and copies of the other leaves."""
    graph, own = circuit.graph, sizes[circuit.graph.variable]
    entries = circuit.argument[(graph.kind == TABLE) & (own > 0)].sum(dtype=int)
    return Size(3, 2) * sizes.sum() + Size(edges=entries) + Size(2, 3, 1) * own[graph.kind >= FAMILY].sum()
