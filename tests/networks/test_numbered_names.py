"""Where variables are named by numbers, a number is a name, and never a position."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jspn
from tests.oracles import assert_close

TABLES = {2: [0.1, 0.9], 1: [[0.7, 0.3], [0.4, 0.6]], 3: [0.5, 0.25, 0.25]}
MODEL = jspn.bayesian_network({2: [], 3: [], 1: [2]}, TABLES)
ROWS = pd.DataFrame({1: [0, 1, 1], 2: [0, 0, 1], 3: [2, 0, 2]})

CALLS = {
    "evidence": lambda key: jspn.log_prob(*MODEL, {key: 1}),
    "event": lambda key: jspn.event_log_prob(*MODEL, {key: [1]}),
    "sample": lambda key: jspn.sample(*MODEL, jax.random.key(0), 9, event={key: [1]}),
    "over": lambda key: jspn.most_probable(*MODEL, over=[key]).log_prob,
    "keep": lambda key: jspn.marginals(*jspn.marginalize(*MODEL, key)),
    "entropy": lambda key: jspn.entropy(*MODEL, variables=key).value,
    "objective": lambda key: jspn.objective(*MODEL, ROWS, targets=key),
    "targets": lambda key: (
        jspn.fit(
            pickle.loads(pickle.dumps(jspn.sma(MODEL.circuit, targets=key))), MODEL.params, ROWS, max_iter=1
        ).history.train
    ),
    "frozen": lambda key: jspn.cccp(MODEL.circuit, frozen=[key]).update(MODEL.params, ROWS).log_weights,
    "get_params": lambda key: jspn.get_params(*MODEL, key)["probs"],
    "set_params": lambda key: jspn.set_params(*MODEL, key, probs=[0.5, 0.5]).log_weights,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_number_is_the_variable_of_that_name(name):
    assert_close(CALLS[name](1), CALLS[name]("1"))
    with pytest.raises(ValueError, match="no variable 0|no node is named '0'"):
        CALLS[name](0)


def test_a_conditional_rule_scores_its_own_target():
    assert_close(CALLS["targets"](1)[0], np.log([0.7, 0.3, 0.6]).mean())


def test_numbers_stay_positions_where_no_name_could_be_one():
    model = jspn.bayesian_network({2020: [], "age": []}, {2020: [0.1, 0.9], "age": [0.3, 0.7]})
    assert_close([np.exp(jspn.event_log_prob(*model, {key: [0]})) for key in (2020, 0, 1, -1)], [0.1, 0.1, 0.3, 0.3])


def test_numbered_columns_and_scopes_go_by_name():
    frame = pd.DataFrame({0: ["a", "b", "c"], 1: [5, 6, 6]})
    for parents in {1: [], 0: [1]}, {1: [], 0: [1], 2: []}:
        circuit, _ = jspn.bayesian_network(parents, train=frame, variables=dict.fromkeys(parents.keys() - {0, 1}, 2))
        assert [each.labels for each in circuit.variables[:2]] == [(5, 6), ("a", "b", "c")]
    model = jspn.markov_network([((0,), [1, 3]), ((1,), [1, 1, 2])], variables=["1", "0"])
    assert_close(np.exp(jspn.log_prob(*model, {0: 1})), 0.75)


def test_a_row_of_a_frame_with_numbered_columns_goes_by_name():
    assert_close(np.exp(jspn.log_prob(*MODEL, ROWS.iloc[0])), 0.1 * 0.7 * 0.25)
