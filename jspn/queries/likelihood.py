"""Values, probabilities and the partition function."""

from typing import Annotated, Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.data.axes import with_leading_axes
from jspn.data.batch import Rows, as_batch, is_soft
from jspn.data.chunk import Chunk
from jspn.engine import kernels
from jspn.engine.chunks import one_chunk
from jspn.engine.feed import map_rows
from jspn.engine.reference import reference_log_values
from jspn.errors import EmptyModelError, StructureError
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers, is_eager
from jspn.model.params import Params, check
from jspn.queries.soft import takes_soft
from jspn.tables.rows import as_rows

Engine = Literal["fast", "reference"]
FEW_ROWS = 255
PerRow: TypeAlias = Annotated[Array, "(rows,), or a scalar for one row"]


@takes_soft("x")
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
    return log_value(circuit, params, nothing_known(circuit), engine=engine)


def log_prob(circuit: Circuit, params: Params, x: Rows, *, engine: Engine = "fast") -> PerRow:
    """log p(x) = log f(x) − log f(1), with the arguments and shapes of `log_value`.

    An impossible row gives exactly −∞.

    >>> np.exp(jspn.log_prob(circuit, params, [[1, 1], [1, np.nan]]).tolist()).round(2).tolist()
    [0.41, 0.5]
    """
    if is_soft(x):
        return jax.device_put(
            log_ratio(log_value(circuit, params, x, engine=engine), proper_partition(circuit, params, engine))
        )
    if engine == "fast" and isinstance(circuit, Circuit) and not isinstance(as_batch(x).x, Chunk):
        x = rows = as_rows(x, circuit.variables)
        if rows.ndim == 1 and not is_eager():  # as under `vmap`, where each row may have its own parameters
            xp: Any = jnp if has_tracers(rows) else np
            matrix = rows[None]
            matrix = matrix.astype(
                jnp.result_type(matrix.dtype if jnp.issubdtype(matrix.dtype, jnp.floating) else float)
                if xp is jnp
                else float
            )
            value, partition = _log_value(
                circuit, params, xp.concatenate([matrix, xp.full_like(matrix, np.nan)]), engine
            )
            return jax.device_put(log_ratio(value, _proper(circuit, partition)))
        if is_eager() and rows.ndim <= 2 and rows.size <= FEW_ROWS * circuit.num_variables:
            # f(1) is then one more row of the same pass.
            values = _log_value(circuit, params, np.vstack([rows, nothing_known(circuit)]), engine)
            values = values[:-1] - _proper(circuit, values[-1])
            return _on_device(values[0]) if rows.ndim == 1 else jax.device_put(values)
    return jax.device_put(log_ratio(_log_value(circuit, params, x, engine), proper_partition(circuit, params, engine)))


def nothing_known(circuit: Circuit) -> np.ndarray:
    return np.full(getattr(circuit, "num_variables", 1), np.nan)


def proper_partition(circuit: Circuit, params: Params, engine: Engine = "fast") -> Any:
    return _proper(circuit, _log_value(circuit, params, nothing_known(circuit), engine))


def _proper(circuit: Circuit, partition: Any) -> Any:
    if has_tracers(partition) or np.isfinite(partition):
        return partition
    if partition == -np.inf:
        raise EmptyModelError
    raise StructureError(
        f"node {circuit.num_nodes - 1}, the root, has log f(1) = {partition}, so it is no distribution"
    )


def log_ratio(numerator: Any, denominator: Any) -> Any:
    """Their difference, with 0/0 as 0. It is taken in NumPy if it can be, which compiles nothing."""
    xp = jnp if has_tracers(numerator, denominator) else np
    return numerator - xp.where(denominator == -np.inf, 0, denominator)


def _log_value(circuit: Circuit, params: Params, x: Rows, engine: Engine) -> Any:
    if engine == "fast":
        return map_rows(circuit, params, x, kernels.log_values)
    if engine != "reference":
        raise ValueError(f"engine must be 'fast' or 'reference', not {engine!r}")
    check(circuit, params)
    rows = as_rows(x, circuit.variables)
    return with_leading_axes(_reference(circuit, params, one_chunk(circuit, rows)), rows.shape[:-1])


_on_device = jax.jit(lambda number: number)  # several times as fast as jax.device_put
_reference = jax.jit(reference_log_values)
