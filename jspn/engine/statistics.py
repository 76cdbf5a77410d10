"""The sums over rows that a pass up and down gives."""

from typing import Literal, NamedTuple, TypeAlias

from jax import Array

from jspn.leaves.base import Arrays
from jspn.model.params import Params

# What a rule needs of parametric leaves: their gradient, the sums of their statistics, or both.
Needs: TypeAlias = Literal["gradient", "sums", "both"]


class LeafStatistics(NamedTuple):
    """Sums over rows for the leaves of one family, weighted by the flow into each leaf.

    What a rule does not need is left empty.
    """

    gradient: Arrays  # of log f(x) in the free parameters
    sums: Arrays  # of the family's sufficient statistics, over observed cells
    weight: Array  # of the observed cells


class Statistics(NamedTuple):
    """All that a rule needs from the data. Each field is a weighted sum over rows.

    Attributes:
        counts: The expected count of each edge and table entry: the gradient of log f(x) in
            ``log_weights``.
        leaves: For each parametric family, the ``gradient`` in its parameters, the ``sums`` of its
            sufficient statistics, and the ``weight`` of the cells that it observed.
        log_value: The sum of log f(x).
        total_weight: The sum of the row weights.

    >>> float(jspn.expected_counts(circuit, params, [[0, 1], [1, 1]]).total_weight)
    2.0
    """

    counts: Array
    leaves: dict[str, LeafStatistics]
    log_value: Array
    total_weight: Array

    @property
    def gradient(self) -> Params:
        """The gradient of ``log_value`` in the parameters."""
        return Params(self.counts, {name: leaves.gradient for name, leaves in self.leaves.items()})
