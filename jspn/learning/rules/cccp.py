"""The concave-convex procedure, which for SPNs is EM."""

from collections.abc import Hashable
from functools import partial

from jspn.engine.statistics import Statistics
from jspn.learning.frozen import Frozen
from jspn.learning.frozen_tables import beside_frozen_tables
from jspn.learning.leaves import maximize_leaves
from jspn.learning.rule import Evaluate, Rule, make_rule, needing
from jspn.learning.zeros import with_zeros_of
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.addressing import Names
from jspn.model.sharing.scaling import has_scales
from jspn.model.weights import log_proportions
from jspn.networks.network import require_conditional_tables
from jspn.settings import require_not_negative


def cccp(
    circuit: Circuit,
    smoothing: float = 1e-3,
    axis_name: Hashable = None,
    *,
    keep_zeros: bool = False,
    frozen: Names | None = None,
) -> Rule:
    """CCCP: w′ᵢⱼ ∝ wᵢⱼ · fⱼ(x) / f(x) · ∂f(x)/∂fᵢ(x), summed over rows, plus ``smoothing``.

    That sum is the expected count of the edge. The step maximises the `surrogate` in closed form,
    so it needs no step size, and with ``smoothing=0`` it never lowers the likelihood.

    Smoothing revives a weight of exactly 0. With ``keep_zeros`` it goes to the other weights only,
    as left-to-right models need; constraints and their products always keep theirs.

    Tied nodes add up their counts, and the ``frozen`` ones, given by name, stay as they are. Then
    the likelihood cannot fall only if every node is normalised, which a step makes all but the frozen.

    On a Bayesian network it is the textbook's EM. A Markov network is refused.

    >>> coin = jspn.build(jspn.Bernoulli(0, 0.5))
    >>> new = jspn.cccp(coin.circuit, smoothing=0).update(coin.params, [[1], [1], [1], [0]])
    >>> np.exp(new.log_weights).round(2).tolist()
    [0.25, 0.75]
    """
    require_not_negative(smoothing=smoothing)
    require_conditional_tables(circuit)
    step = partial(_step, circuit, smoothing, keep_zeros or circuit.has_hard_zeros)
    if has_scales(circuit) and (mask := Frozen.of(circuit, frozen).mask):
        step = partial(beside_frozen_tables, circuit, mask.log_weights, smoothing, step)
    return make_rule(circuit, needing("sums", step), axis_name, frozen=frozen)


def _step(
    circuit: Circuit, smoothing: float, keep_zeros: bool, params: Params, statistics: Statistics, evaluate: Evaluate
) -> Params:
    new = Params(
        # A node that no row reaches keeps the proportions of its weights.
        log_weights=log_proportions(circuit, statistics.counts, params.log_weights, smoothing),
        leaves=maximize_leaves(circuit, params, statistics, smoothing),
    )
    return with_zeros_of(circuit, params, new) if keep_zeros else new
