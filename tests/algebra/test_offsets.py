"""Models with different offsets keep their digits when they are joined, in either order, or are refused."""

import jax
import numpy as np
import pytest

import jspn
from jspn import Gamma, Gaussian, Histogram, Product, Sum, named
from tests import oracles
from tests.oracles import assert_close

MOMENT = 1.7e9
PAIRS = {
    "a wide prior": (Gaussian(0, 0.0, 1e9), Gaussian(0, MOMENT, 1.0)),
    "a wide one with its own offset": (Gaussian(0, 1e9, 1e7), Gaussian(0, 1.01e9, 1.0)),
    "neighbours": (Gaussian(0, MOMENT + 3, 2.0), Gaussian(0, MOMENT, 1.0)),
    "below zero": (Gaussian(0, 1e3, 1e8), Gaussian(0, -3e8, 0.01)),
}


def rows_near(leaf):
    return leaf.mean + leaf.std * np.array([[-1.3], [0.5], [3]])


@pytest.mark.parametrize("name", PAIRS)
def test_mixtures_and_products(name):
    wide, narrow = PAIRS[name]
    rows, models = rows_near(narrow), [jspn.build(wide), jspn.build(narrow)]
    for operation, expected in [
        (jspn.mixture, oracles.value(Sum([wide, narrow]), rows)),
        (lambda models: jspn.multiply(*models), oracles.value(wide, rows) * oracles.value(narrow, rows)),
    ]:
        one, other = operation(models), operation(models[::-1])
        for model in one, other:
            np.testing.assert_allclose(jspn.log_value(*model, rows), np.log(expected), atol=1e-4)
            assert model.circuit.variables[0].scale <= 2 * narrow.std


def test_an_offset_that_serves_is_kept():
    """So parameters and checkpoints that were saved for such a mixture still fit it."""
    first, second = jspn.build(Gaussian(0, 170.1, 7.0)), jspn.build(Gaussian(0, 169.8, 6.0))
    assert jspn.mixture([first, second]).circuit.variables == first.circuit.variables


@pytest.mark.parametrize("other", [Gaussian(0, 1.6e9, 1.0), Gamma(0, 2.0, 1e-9), Histogram(0, [0, 1], [1])])
def test_what_no_offset_serves_is_refused_in_float32(other):
    narrow = Gaussian(0, MOMENT, 1.0)
    with pytest.raises(jspn.StructureError, match="column 0: the models have the offsets .*1700000000"):
        jspn.mixture([jspn.build(narrow), jspn.build(other)])
    with jax.enable_x64():
        found = jspn.log_prob(*jspn.mixture([jspn.build(narrow), jspn.build(other)]), rows_near(narrow))
    assert_close(found, np.log(oracles.value(Sum([narrow, other]), rows_near(narrow))))


def test_tied_leaves_get_one_offset_and_not_none():
    tied = Product([named("level", Gaussian(index, MOMENT, 1.0)) for index in (0, 1)])
    free = Product([Gaussian(0, MOMENT + 50, 2.0), Gaussian(1, MOMENT - 80, 3.0)])
    rows = MOMENT + np.array([[0.3, -1.2], [49, -77]])
    for model in jspn.mixture([jspn.build(tied), jspn.build(free)]), jspn.build(Sum([tied, free])):
        assert_close(jspn.log_prob(*model, rows), np.log(oracles.value(Sum([tied, free]), rows)))


def test_a_circuit_by_hand_takes_the_offset_of_its_narrow_leaf():
    root = Sum(PAIRS["a wide prior"])
    rows = rows_near(root.children[1])
    assert_close(jspn.log_prob(*jspn.build(root), rows), np.log(oracles.value(root, rows)))


def test_cells_beside_traced_soft_evidence_are_not_rounded_in_silence():
    model = jspn.build(Product([jspn.Bernoulli(0, 0.5), Gaussian(1, MOMENT, 1.0)]))
    value = jax.jit(lambda logs: jspn.log_value(*model, jspn.Soft(logs, [np.nan, MOMENT + 1])))(np.zeros((2, 2)))
    assert_close(value, -0.5 - np.log(2 * np.pi) / 2)
