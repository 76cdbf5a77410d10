import itertools

import numpy as np
import optax
import pandas as pd
import pytest

import jspn
from tests import oracles
from tests.composition.enumeration import value
from tests.oracles import assert_close

KINDS = list(itertools.product(["quad_tree", "quad_graph", "poon_domingos", "dyadic"], ["cp", "tucker"]))


@pytest.mark.parametrize(("regions", "layer"), KINDS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (3, 3), (2, 2, 2)])
@pytest.mark.parametrize("tie_leaves", [False, "patches"])
def test_any_shape_sums_to_one(regions, layer, shape, tie_leaves):
    rows = oracles.all_rows([2] * np.prod(shape))
    model = jspn.region_graph(rows, regions, shape=shape, num_units=2, layer=layer, tie_leaves=tie_leaves)
    assert_close(value(model, rows).sum(), 1)


@pytest.mark.parametrize(
    ("regions", "layer", "sum_weights"),
    [
        ("quad_tree", "cp", 20 * 9 + 3),  # a block for each of 16 pixels and 4 quarters
        ("quad_tree", "tucker", 14 * 27 + 9),  # three joins in each quarter, and two above
        ("quad_graph", "cp", 5 * 12 * 9 + 4 * 6 + 6),  # a merge has four joins of two parts, and two of those joins
        ("dyadic", "cp", 2 * 42 * 9 + 8 * 6 + 6),  # 7 × 7 rectangles: 9 are halved in two ways, and 24 in one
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


def test_patches_share_a_leaf_for_each_place_in_their_shape():
    """Only the pixels of a row agree, and only the first of them is ever 2."""
    first = np.random.default_rng(0).integers(3, size=(400, 2))
    rows = np.stack([first, first.clip(max=1)], axis=-1).reshape(-1, 4)
    circuit, params = jspn.region_graph(rows, "dyadic", num_units=3, tie_leaves="patches")
    assert jspn.get_params(circuit, params, "leaf")["probs"].shape == (2, 2, 3, 3)  # shapes, places, units, values
    assert circuit.num_parameters == 2 * 2 * 3 * 3 + 4 * 9 + 6  # no pixel has a layer of its own
    params = jspn.fit(jspn.cccp(circuit, 1e-6), params, rows, tol=1e-6, max_iter=200).params
    assert_close(np.log(value(jspn.Model(circuit, params), rows)).mean(), 2 * np.log(1 / 3), 0.01)


def test_an_unknown_way_to_tie_is_named():
    with pytest.raises(ValueError, match="tie_leaves must be"):
        jspn.region_graph(np.eye(4), tie_leaves="pairs")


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
