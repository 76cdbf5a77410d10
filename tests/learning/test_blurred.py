import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jspn
from jspn.errors import LimitError
from tests.oracles import assert_close

LAW = stats.binom(59, 0.5)


@pytest.fixture(scope="module")
def model():
    """Two tied tables of ordered values, and one of labels."""
    tied = [jspn.named("pixel", jspn.Categorical(v, np.full(60, 1 / 60))) for v in (0, 1)]
    variables = [jspn.Variable(name, "categorical", 60) for name in "ab"]
    variables.append(jspn.Variable("c", "categorical", labels=("x", "y", "z")))
    return jspn.build(jspn.Product([*tied, jspn.named("label", jspn.Categorical(2, [0.2, 0.3, 0.5]))]), variables)


@pytest.fixture(scope="module")
def rows():
    cells = LAW.rvs((2, 40), random_state=0)
    return pd.DataFrame({"a": cells[0], "b": cells[1], "c": ["x", "z"] * 20})


def test_a_table_moves_towards_the_ranks_of_its_column_and_labels_stay(model, rows):
    """On a part of the rows, since blurring all of them changes next to nothing."""
    circuit, params = model
    everything = pd.DataFrame({"a": LAW.ppf((np.arange(400) + 0.5) / 400), "c": "x"}).eval("b = a")
    plain = jspn.cccp(circuit, 1e-9)
    sharp, smooth = (rule.update(params, rows) for rule in (plain, jspn.blurred(plain, everything, 2.0)))

    def distance(params):
        return abs(jspn.get_params(circuit, params, "pixel")["probs"] - LAW.pmf(np.arange(60))).sum()

    assert distance(smooth) < 0.7 * distance(sharp)
    assert_close(jspn.get_params(circuit, smooth, "label")["probs"], [0.5, 0, 0.5])
    assert_close(jspn.get_params(circuit, smooth, "pixel")["probs"].sum(), 1)


def test_the_width_is_that_for_all_rows_in_stepwise_em_too(model, rows):
    circuit, params = model
    rule = pickle.loads(pickle.dumps(jspn.blurred(jspn.cccp(circuit, 0), pd.concat([rows] * 10), 2.0)))
    stepwise = jspn.stochastic(rule, 1.0)
    expected = rule.update(params, pd.concat([rows] * 10)).log_weights
    assert_close(np.exp(stepwise.update(params, stepwise.init(params), rows)[0].log_weights), np.exp(expected))


def test_frozen_tables_stay(model, rows):
    new = jspn.blurred(jspn.cccp(model.circuit, frozen=["pixel"]), rows).update(model.params, rows)
    assert_close(jspn.get_params(model.circuit, new, "pixel")["probs"], np.full(60, 1 / 60))


def test_adaptive_columns_and_gaps():
    x = np.random.default_rng(0).normal(size=(600, 1)) * [1, 1] + np.random.default_rng(1).normal(size=(600, 2)) / 3
    x[::7, 0] = np.nan
    circuit, params = jspn.hclt(x[:300], 8, variables="adaptive")
    rules = jspn.cccp(circuit), jspn.blurred(jspn.cccp(circuit), x[:300])
    sharp, smooth = (jspn.fit(rule, params, x[:300], max_iter=50, tol=0, devices=()).params for rule in rules)
    assert jspn.objective(circuit, smooth, x[300:]) > jspn.objective(circuit, sharp, x[300:]) + 0.1


def test_what_cannot_be_blurred_is_refused(model, rows):
    with pytest.raises(TypeError, match="normalises counts"):
        jspn.blurred(jspn.sma(model.circuit), rows)
    with pytest.raises(jspn.StructureError, match="nothing to blur"):
        jspn.blurred(jspn.cccp(jspn.build(jspn.Bernoulli(0, 0.5)).circuit), [[1]])
    with pytest.raises(LimitError, match="column 0 has 5,000 values"):
        jspn.blurred(jspn.cccp(jspn.build(jspn.Categorical(0, np.ones(5000))).circuit), [[1]])
