"""Values, probabilities and the partition function."""

from typing import Annotated, Literal, TypeAlias, get_args

from jax import Array

from jspn.compiling import always_jit
from jspn.data.axes import errors_on_axes
from jspn.data.batch import Rows
from jspn.door.answers import on_device
from jspn.door.asking import answers, check_after, log_ratio, observed, proper
from jspn.door.observations import Observations, as_evidence
from jspn.engine.reference import reference_log_values
from jspn.model.circuit import Circuit
from jspn.model.params import Params, check_shapes
from jspn.runtime import kernels
from jspn.settings import require_choice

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
    return _log_values(circuit, params, x, engine)


def log_partition(circuit: Circuit, params: Params, *, engine: Engine = "fast") -> Array:
    """log f(1), the sum of f over all rows: a scalar, which is 0 for normalised weights.

    >>> print(f"{jspn.log_partition(*jspn.build(jspn.Categorical(0, [1, 3]))):.4f}")
    1.3863
    """
    return _log_values(circuit, params, None, engine)


def log_prob(circuit: Circuit, params: Params, x: Rows, *, engine: Engine = "fast") -> PerRow:
    """log p(x) = log f(x) − log f(1), with the arguments and shapes of `log_value`.

    An impossible row gives exactly −∞.

    >>> np.exp(jspn.log_prob(circuit, params, [[1, 1], [1, np.nan]]).tolist()).round(2).tolist()
    [0.41, 0.5]
    """
    if engine != "fast":
        values, partition = (_log_values(circuit, params, rows, engine) for rows in (x, None))
        return log_ratio(values, proper(circuit, partition))
    check_shapes(circuit, params)
    rows = Observations.of(x, circuit.schema).unweighted()
    with errors_on_axes(rows.leading):
        log_probs = answers(kernels.log_probs, circuit, params, rows, with_empty_row=True)
    check_after(circuit, params, log_probs)
    return on_device(log_probs)


def _log_values(circuit: Circuit, params: Params, x: Rows | None, engine: Engine) -> Array:
    require_choice(get_args(Engine), engine=engine)
    rows = observed(circuit, params, x)
    if engine == "reference":
        return on_device(rows.on_leading_axes(_reference(circuit, params, as_evidence(rows, circuit.schema))))
    with errors_on_axes(rows.leading):
        return on_device(answers(kernels.log_values, circuit, params, rows))


_reference = always_jit(reference_log_values)
