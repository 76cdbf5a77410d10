import itertools

import numpy as np
import optax
import pandas as pd
import pytest

import jspn
from tests import oracles
from tests.oracles import assert_close

KINDS = list(itertools.product(["quad_tree", "quad_graph", "poon_domingos"], ["cp", "tucker"]))


@pytest.mark.parametrize(("regions", "layer"), KINDS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 3), (2, 2, 2)])
def test_any_shape_sums_to_one(regions, layer, shape):
    rows = oracles.all_rows([2] * np.prod(shape))
    circuit, params = jspn.region_graph(rows, regions, shape=shape, num_units=2, layer=layer)
    assert_close(np.exp(oracles.log_value(circuit, params.log_weights, rows)).sum(), 1)


@pytest.mark.parametrize(
    ("regions", "layer", "sum_weights"),
    [
        ("quad_tree", "cp", 20 * 9 + 3),  # a block for each of 16 pixels and 4 quarters
        ("quad_tree", "tucker", 14 * 27 + 9),  # three joins in each quarter, and two above
        ("quad_graph", "cp", 5 * 12 * 9 + 4 * 6 + 6),  # a merge has four joins of two parts, and two of those joins
    ],
)
def test_the_numbers_of_weights(regions, layer, sum_weights):
    model = jspn.region_graph(np.eye(16), regions, num_units=3, layer=layer)
    assert model.circuit.num_parameters == 16 * 3 * 2 + sum_weights


def test_it_learns_digits():
    train, valid, _ = jspn.datasets.load("digits")
    circuit, params = jspn.region_graph(train, "quad_tree", num_units=8)
    em = jspn.stochastic(jspn.cccp(circuit, 0.02), optax.linear_schedule(0.7, 0.1, 100))
    result = jspn.fit(em, params, train, valid, max_iter=10, batch_size=128)
    assert result.history.valid.max() > jspn.objective(*jspn.chow_liu(train), valid)


def test_a_partition_of_ones_own_on_a_mixed_table():
    table = pd.DataFrame(oracles.two_groups(200), columns=["height", "visits", "colour"])
    either = {(("height", "visits"), "colour"), ("height", ("visits", "colour"))}
    circuit, params = jspn.region_graph(table, either, num_units=3)
    assert circuit.num_leaves == 9
    assert (
        jspn.fit(jspn.cccp(circuit), params, table).history.train[-1]
        > oracles.two_groups_log_prob(table.to_numpy()).mean() - 0.05
    )


@pytest.mark.parametrize("variables", [None, jspn.DiscreteLogistic])
def test_a_pixel_that_was_always_dark_may_be_bright(variables):
    model = jspn.region_graph(np.uint8([[0, 200, 3, 9], [0, 17, 1, 80]]), num_units=2, variables=variables)
    assert np.isfinite(jspn.log_prob(*model, [255] * 4))


def test_each_channel_has_tied_leaves_of_its_own():
    rows = oracles.all_rows([2] * 8)
    weight = 1 + 3 * rows[:, ::2].sum(1)
    circuit, params = jspn.region_graph(jspn.Batch(rows, weight), shape=(2, 2, 2), num_units=3, tie_leaves=True)
    assert_close(np.exp(jspn.log_value(circuit, params, rows)).sum(), 1)
    probs = jspn.get_params(circuit, params, "leaf")["probs"]
    assert probs.shape == (2, 3, 2)
    assert probs[0, :, 1].sum() > probs[1, :, 1].sum()


def test_unlike_columns_are_not_tied():
    with pytest.raises(jspn.DataError, match="column 0 and column 1 cannot be tied"):
        jspn.region_graph(oracles.two_groups(50), [0, 1, 2], tie_leaves=True)


def test_images_with_gaps_and_an_empty_pixel():
    rows = np.random.default_rng(0).integers(17, size=(30, 4)).astype(float)
    rows[::2, 0] = rows[:, 3] = np.nan
    circuit, params = jspn.region_graph(rows, num_units=2)
    assert np.isfinite(params.log_weights).all() and [each.size for each in circuit.variables] == [17] * 4


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([[0, 1], [1, 2]], "variable 1 is in two parts"),
        ([0, 1], "leaves out variable 2"),
        ({(0, 1, 2), (0, 1)}, "variable 2 is in only some"),
        ([0, 1, 2, []], "an empty part"),
        ("quad_tree", "rows of 3 cells are no square"),
        ("quadtree", "regions must be"),
    ],
)
def test_bad_regions_are_named(regions, message):
    with pytest.raises(ValueError, match=message):
        jspn.region_graph(np.eye(3), regions)
