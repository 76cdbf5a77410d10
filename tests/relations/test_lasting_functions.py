"""A function lasts through training and algebra, and is uncertain only where training showed nothing."""

from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jspn

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
TOWN = RNG.integers(12, size=300)
CODES = np.array([11, 20, 26, 41, 55, 58, 70, 93])
TABLE = pd.DataFrame(
    {
        "town": [f"t{each}" for each in TOWN],
        "region": [f"r{each % 4}" for each in TOWN],
        "side": np.where(TOWN % 2, "east", "west"),
        "code": (code := RNG.choice(CODES, 300)),
        "depot": np.array(["a", "b", "c"])[np.searchsorted(CODES, code) % 3],
        "rain": RNG.random(300) < 0.2 + TOWN / 20,
    }
)
RULES = {
    "cccp": lambda circuit: jspn.cccp(circuit, smoothing=5),
    "pgd": jspn.pgd,
    "eg": jspn.eg,
    "sma": jspn.sma,
    "stepwise": lambda circuit: jspn.stochastic(jspn.cccp(circuit, smoothing=5), 0.9),
    "stochastic sma": lambda circuit: jspn.stochastic(jspn.sma(circuit), 2.0),
    "weight decay": lambda circuit: jspn.optimizer(circuit, optax.adamw(0.5, weight_decay=1.0)),
    "a rule of one's own": lambda circuit: jspn.make_rule(
        circuit, lambda params, *_: jax.tree.map(lambda y: y / 9, params)
    ),
}
OPERATIONS = {
    "grow": lambda model: jspn.grow(*model),
    "prune": lambda model: jspn.prune(*model, TABLE[:30], 0.8),
    "mixture": lambda model: jspn.mixture([model, model]),
    "mixture of other bins": lambda model: jspn.mixture([model, learned(TABLE[100:])]),
    "random_params": lambda model: model._replace(params=jspn.random_params(model.circuit, KEY)),
}


def learned(table):
    return jspn.learn_spn(table, variables="adaptive", relations="functions")


@pytest.fixture(scope="module")
def model():
    return learned(TABLE)


def trained(model, rule, rows=TABLE):
    return model._replace(params=jspn.fit(rule(model.circuit), model.params, rows, max_iter=3, tol=0).params)


def assert_kept(model):
    """All pairs that are drawn were in training, but for the few codes that were not, and every town is drawn."""
    drawn = jspn.decode(model.circuit, jspn.sample(*model, KEY, 3000))
    assert (is_known := drawn["code"].isin(CODES)).mean() > 0.995
    for pair in ["town", "region"], ["region", "side"], ["code", "depot"]:
        assert set(map(tuple, drawn[is_known][pair].to_numpy())) == set(map(tuple, TABLE[pair].to_numpy()))


@pytest.mark.parametrize("rule", RULES)
def test_every_rule_keeps_it(model, rule):
    after = trained(model, RULES[rule], TABLE[:100])
    assert not np.allclose(after.params.log_weights, model.params.log_weights)
    assert_kept(after)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_it_lasts_through_an_operation_and_training_after_it(model, operation):
    changed = OPERATIONS[operation](model)
    assert changed.circuit.relations == model.circuit.relations
    for own in changed, trained(changed, RULES["cccp"]):
        assert_kept(own)
        assert -np.inf < jspn.log_prob(*own, {"town": "t0", "region": "r1"}) < -20


def test_the_determinant_is_still_trained(model):
    rows = TABLE[(TABLE["town"] == "t0") & (TABLE["code"] == TABLE.loc[TOWN == 0, "code"].iloc[0])]
    after = trained(model, jspn.cccp, rows)
    assert np.exp(jspn.log_prob(*after, rows[:1].assign(rain=None))) > 0.95


def test_it_lasts_in_a_released_model():
    folder = Path(__file__).parents[1] / "released" / "8c3f52b" / "trips"
    model, rows = jspn.load(folder / "relations.jspn"), pd.read_csv(folder / "rows.csv")
    for own in model, jspn.grow(*model):
        drawn = jspn.decode(own.circuit, jspn.sample(*trained(own, RULES["cccp"], rows), KEY, 3000))
        assert len(drawn[["town", "region"]].drop_duplicates()) == drawn["town"].nunique()


def label_probs(model, column, values):
    """(values, labels), of the table's last column."""
    rows = pd.DataFrame({column: values}).reindex(columns=[each.name for each in model.circuit.variables])
    return np.asarray(jspn.marginals(*model, rows))[:, -1, : model.circuit.variables[-1].size]


@pytest.mark.parametrize("decimals", [0, 2, 12])
def test_a_threshold_may_lie_anywhere_between_two_training_values(decimals):
    rng = np.random.default_rng(0)
    mark = np.concatenate([[470, 530], rng.uniform(0, 470, 150), rng.uniform(530, 1000, 150)]).round(decimals)
    model = learned(pd.DataFrame({"mark": mark, "result": np.where(mark > 500, "pass", "fail")}))
    assert model.circuit.relations == ("result = f(mark)",)
    passes = label_probs(model, "mark", [100, 470, 471, 490, 510, 529, 530, 2000])[:, 1]
    np.testing.assert_allclose(passes[[0, 1, 6, 7]], [0, 0, 1, 1], atol=1e-6)
    assert ((passes[2:4] > 0.1) & (passes[2:4] < 0.5)).all() and ((passes[4:6] > 0.5) & (passes[4:6] < 0.9)).all()
    assert np.exp(jspn.log_partition(*model)) == pytest.approx(1)


def test_a_new_code_may_have_any_label():
    model = learned(TABLE[["code", "depot"]])
    assert label_probs(model, "code", [15, 30, 56, 80]).min() > 0.03
    np.testing.assert_allclose(label_probs(model, "code", CODES), np.eye(3)[np.arange(8) % 3], atol=1e-6)
