"""Iterative scaling, by which CCCP fits the tables that the leaves of a product share."""

from functools import reduce

import numpy as np
import pytest

import jspn
from tests.oracles import assert_close


@pytest.mark.parametrize("num_experts", [2, 3])
def test_one_step_fits_a_product_of_experts_to_the_counts(num_experts):
    """If each expert took the whole correction, two would swing about the answer for ever, and three would diverge."""
    experts = [jspn.build(jspn.named(f"expert {k}", jspn.Categorical(0, [k + 1, 2, 1]))) for k in range(num_experts)]
    circuit, params = reduce(jspn.multiply, experts)
    rows = np.repeat([[0], [1], [2]], [1, 2, 7], axis=0)
    fitted = jspn.cccp(circuit, smoothing=0).update(params, rows)
    assert_close(np.exp(jspn.log_prob(circuit, fitted, [[0], [1], [2]])), [0.1, 0.2, 0.7], 1e-4)
