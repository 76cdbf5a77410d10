"""Values, probabilities and the partition function."""

from typing import Annotated, Literal, TypeAlias

import jax
import numpy as np
from jax import Array

from jspn.data.axes import errors_on_axes
from jspn.data.batch import Rows
from jspn.engine.reference import reference_log_values
from jspn.model.circuit import Circuit
from jspn.model.params import Params, check_shapes
from jspn.queries.asking import log_ratio, observed, proper
from jspn.runtime import kernels, one_row
from jspn.runtime.chunks import compiles_at_once
from jspn.runtime.each_row import each_row
from jspn.tables.observations import Observations, as_evidence
from jspn.tracing import AnyArray, always_jit, has_tracers, is_eager

Engine = Literal["fast", "reference"]
PerRow: TypeAlias = Annotated[Array, "(rows,), or a scalar for one row"]


def log_value(circuit: Circuit, params: Params, x: Rows, *, engine: Engine = "fast") -> PerRow:
    """log f(x), the network polynomial. It is a log-probability only if the weights are normalised.

    Args:
        circuit: The structure.
        params: Its parameters.
        x: (…, variables): one row, or rows on any leading axes. NaN is missing, and is marginalised. A value outside
            its domain raises `DataError`; where ``x`` is traced, it gives −∞.
        engine: ``"reference"`` is a slow, plain pass, to compare with.

    Returns:
        The leading axes of ``x``: (rows,), or a scalar for one row.

    >>> print(f"{jspn.log_value(*jspn.build(jspn.Categorical(0, [1, 3])), [1]):.4f}")
    1.0986
    """
    return jax.device_put(_log_value(circuit, params, x, engine))


def log_partition(circuit: Circuit, params: Params, *, engine: Engine = "fast") -> Array:
    """log f(1), the sum of f over all rows: a scalar, which is 0 for normalised weights.

    >>> print(f"{jspn.log_partition(*jspn.build(jspn.Categorical(0, [1, 3]))):.4f}")
    1.3863
    """
    return jax.device_put(_log_value(circuit, params, None, engine))


def log_prob(circuit: Circuit, params: Params, x: Rows, *, engine: Engine = "fast") -> PerRow:
    """log p(x) = log f(x) − log f(1), with the arguments and shapes of `log_value`.

    An impossible row gives exactly −∞.

    >>> np.exp(jspn.log_prob(circuit, params, [[1, 1], [1, np.nan]]).tolist()).round(2).tolist()
    [0.41, 0.5]
    """
    check_shapes(circuit, params)
    rows = Observations.of(x, circuit.schema)
    is_one_row = rows.cells.shape[0] == 1 and rows.log_likelihoods is None
    if engine == "fast" and is_eager() and is_one_row and not has_tracers(params, rows) and compiles_at_once(circuit):
        result, beside = one_row.beside_partition(circuit, params, rows)
        if np.isfinite(beside):  # otherwise the checks below say what is wrong
            return result
    log_values, log_partition = (_log_value(circuit, params, each, engine) for each in (rows, None))
    return jax.device_put(log_ratio(log_values, proper(circuit, log_partition)))


def _log_value(circuit: Circuit, params: Params, x: Rows | Observations | None, engine: Engine) -> AnyArray:
    rows = observed(circuit, params, x)._replace(weight=None)
    if engine == "reference":
        return rows.on_leading_axes(_reference(circuit, params, as_evidence(rows, circuit.schema)))
    if engine != "fast":
        raise ValueError(f"engine must be 'fast' or 'reference', not {engine!r}")
    with errors_on_axes(rows.leading):
        return rows.on_leading_axes(each_row(kernels.log_values, circuit, params, rows))


_reference = always_jit(reference_log_values)
