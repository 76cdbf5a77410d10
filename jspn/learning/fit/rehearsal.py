"""Tells whether a run would go on as a saved one did, by rehearsing its next update.

The settings of a rule cannot be compared, since an optax optimizer, a schedule and a user's rule are closures. What
they do can be: other settings, other mini-batches or other frozen nodes lead to other parameters.
"""

import jax
import numpy as np

from jspn.learning.fit.drivers import Driver
from jspn.learning.fit.recorder import Run
from jspn.model.params import Params

MOST_SUMS = 4096  # in a summary, which adds at most 32 KB to a checkpoint
LEAST_LOG_WEIGHT = -30.0  # back ends differ in where a smaller weight becomes 0
ROUNDING = 1e-5  # by which an updated parameter may differ between back ends, devices or numbers of cores
NUM_DISTURBED, MARGIN = 3, 10  # the largest of three draws is below a tenth of a fourth about once in a thousand


def rehearsed(driver: Driver, run: Run) -> np.ndarray:
    """A summary of the parameters after the next update of a run. The driver must have scored the run's parameters."""
    numbers = _as_one_vector(driver.first_update(run.params, run.state, run.iterations + 1))
    starts = np.arange(0, len(numbers), _summed_at_a_time(run.params))
    return np.add.reduceat(numbers, starts)


def goes_on_alike(driver: Driver, run: Run, summary: np.ndarray) -> bool:
    """Whether the next update of a run gives this summary, but for rounding.

    Some updates magnify rounding, as Adam does where a gradient is nearly 0. So before a difference counts, the update
    is repeated from parameters that are disturbed in their last digits, to see how much it varies by itself.
    """
    own = rehearsed(driver, run)
    if own.shape != summary.shape:
        return False
    excess = abs(own - summary) - ROUNDING * np.sqrt(_summed_at_a_time(run.params))
    if (excess <= 0).all():
        return True
    variation = np.zeros_like(own)
    for seed in range(NUM_DISTURBED):
        disturbed = _disturbed(run.params, np.random.default_rng(seed))
        driver.score(disturbed)
        variation = np.maximum(variation, abs(rehearsed(driver, run._replace(params=disturbed)) - own))
    driver.score(run.params)
    return bool((excess <= MARGIN * variation).all())


def _as_one_vector(params: Params) -> np.ndarray:
    """All parameters as finite numbers. Large ones are on a logarithmic scale, so that all have the same rounding."""
    log_weights = np.maximum(np.asarray(params.log_weights, float), LEAST_LOG_WEIGHT)
    others = [np.asarray(array, float).ravel() for array in jax.tree.leaves(params.leaves)]
    return np.nan_to_num(np.arcsinh(np.concatenate([log_weights, *others])), posinf=0, neginf=0)


def _summed_at_a_time(params: Params) -> int:
    return 1 + sum(np.size(array) for array in jax.tree.leaves(params)) // MOST_SUMS


def _disturbed(params: Params, rng: np.random.Generator) -> Params:
    def of_array(array: jax.Array) -> jax.Array:
        last_digits = 4 * max(float(jax.numpy.finfo(array.dtype).eps), float(np.finfo(np.float32).eps))
        values = np.asarray(array, float)
        change = last_digits * np.maximum(abs(np.nan_to_num(values, neginf=0)), 1) * rng.standard_normal(values.shape)
        return jax.device_put((values + change).astype(array.dtype))

    disturbed: Params = jax.tree.map(of_array, params)
    return disturbed
