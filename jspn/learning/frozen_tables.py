"""CCCP on a product of tables, of which some are frozen."""

import jax.numpy as jnp

from jspn.arrays import AnyArray
from jspn.engine.statistics import Statistics
from jspn.learning.rule import Apply, Evaluate
from jspn.learning.zeros import masked
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.scaling import Readers, fitted_to_counts, with_normalized_readers
from jspn.model.weights import scaled_to_one


def beside_frozen_tables(
    circuit: Circuit,
    is_frozen: AnyArray,
    smoothing: float,
    step: Apply,
    params: Params,
    statistics: Statistics,
    evaluate: Evaluate,
) -> Params:
    """``step`` fits all shared tables together. The free ones are fitted again, to go with the frozen as they are."""
    new, readers, old = step(params, statistics, evaluate), Readers.of(circuit), params.log_weights
    assert isinstance(new, Params)
    fitted = fitted_to_counts(readers, statistics.counts + smoothing, old, new.log_weights, is_frozen)
    log_weights = jnp.where(is_frozen, old, scaled_to_one(circuit, masked(new.log_weights, fitted)))
    return new._replace(log_weights=with_normalized_readers(readers, log_weights))
