"""Expected counts."""

from collections.abc import Hashable

from jspn.data.batch import RowSource
from jspn.door.asking import check
from jspn.door.dataset import total_over
from jspn.engine.statistics import Statistics
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.runtime import kernels


def expected_counts(circuit: Circuit, params: Params, batch: RowSource, axis_name: Hashable = None) -> Statistics:
    """How often each edge is used, summed over rows: the gradient of Σ log f(x) in y.

    This is the one hot pass, and all that a rule needs from the data. An impossible row adds no
    counts. With ``axis_name``, the sums cover all shards of that mapped axis.

    >>> statistics = jspn.expected_counts(circuit, params, [[1, 1], [1, 0]])
    >>> np.round(statistics.counts[-2:].tolist(), 3).tolist()
    [1.488, 0.512]
    """
    check(circuit, params)
    result: Statistics = total_over(circuit, batch, axis_name)(kernels.statistics, params)
    return result
