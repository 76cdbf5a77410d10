"""Every way to train a Bayesian network gives the estimates of its tables."""

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jspn
from tests.networks.random_networks import all_rows, bayesian, drawn, joint, posteriors
from tests.oracles import assert_close

PARENTS = {"cause": [], "effect": ["cause"]}
COUNTS = np.array([[30, 15, 15], [4, 12, 24]])
ROWS = jspn.Batch(np.argwhere(COUNTS), COUNTS.ravel())
EFFECT = COUNTS / COUNTS.sum(1, keepdims=True)
PRIOR = [0.25, 0.75]  # which the rows contradict


def table(circuit, params, name):
    return jspn.get_params(circuit, params, name)["probs"]


def own_rule(circuit, frozen):
    def apply(params, statistics, evaluate):
        gradient = jspn.mean_gradient(circuit, params, statistics)
        return jax.tree.map(lambda y, g: y + 4 * g, params, gradient)

    return jspn.make_rule(circuit, apply, frozen=frozen)


TRAINERS = {
    "pgd": lambda circuit, frozen: jspn.pgd(circuit, frozen=frozen),
    "eg": lambda circuit, frozen: jspn.eg(circuit, frozen=frozen),
    "sma": lambda circuit, frozen: jspn.sma(circuit, frozen=frozen),
    "conditional": lambda circuit, frozen: jspn.sma(circuit, 4.0, targets="effect", frozen=frozen),
    "adam": lambda circuit, frozen: jspn.optimizer(circuit, optax.adam(0.1), frozen=frozen),
    "stochastic": lambda circuit, frozen: jspn.stochastic(jspn.sma(circuit, frozen=frozen), 4.0),
    "own rule": own_rule,
}


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_gradient_finds_the_frequencies_and_leaves_a_frozen_prior(trainer):
    circuit, start = jspn.bayesian_network(PARENTS, {"cause": PRIOR}, variables={"effect": 3})
    result = jspn.fit(TRAINERS[trainer](circuit, "cause"), start, ROWS, max_iter=120, tol=1e-8)
    assert_close(table(circuit, result.params, "effect"), EFFECT, 5e-3)
    assert np.array_equal(table(circuit, result.params, "cause"), table(circuit, start, "cause"))
    assert_close(jspn.marginals(circuit, result.params)[0, :2], PRIOR)
    log_probs = jspn.log_prob(circuit, result.params, ROWS.x)
    if trainer == "conditional":
        log_probs -= np.log(PRIOR)[ROWS.x[:, 0]]
    assert_close(result.history.train[-1], np.average(log_probs, weights=ROWS.weight))


def test_a_loop_of_ones_own_that_calls_constrain_and_an_optimizer_that_does_not():
    circuit, start = jspn.bayesian_network(PARENTS, variables=[2, 3])

    def ascended(params, rows):
        gradient = jax.grad(jspn.objective, argnums=1)(circuit, params, rows)
        return jax.tree.map(lambda y, g: y + 2 * g, params, gradient)

    looped = jax.lax.fori_loop(0, 100, lambda _, params: jspn.constrain(circuit, ascended(params, ROWS)), start)
    own = jspn.Optimizer(lambda params: (), lambda params, state, rows: (ascended(params, rows), state), circuit)
    for params in looped, jspn.fit(own, start, ROWS, max_iter=100, tol=0).params:
        assert_close(table(circuit, params, "effect"), EFFECT, 1e-3)
        assert_close(table(circuit, params, "cause"), [0.6, 0.4], 1e-3)


@pytest.mark.parametrize("engine", ["fast", "reference"])
def test_the_objective_and_its_gradient_read_rows_as_normalised(engine):
    (circuit, params), factors = bayesian(3, count=4)
    mass = joint(factors, rows := all_rows(circuit))
    evidence, rng = drawn(mass, rows, 20, 0.3), np.random.default_rng(0)
    scaled = params
    for scope, own in factors:
        scales = rng.uniform(0.2, 5, (*own.shape[:-1], 1))
        scaled = jspn.set_params(circuit, scaled, f"x{scope[-1]}", probs=own * scales)
    found, gradient = jax.value_and_grad(jspn.objective, argnums=1)(circuit, scaled, evidence, engine=engine)

    agrees = (np.isnan(evidence[:, None]) | (evidence[:, None] == rows)).all(-1)
    assert_close(found, np.log(agrees @ mass).mean())
    expected = []
    for scope, own in factors:
        counts = np.zeros(own.shape)
        np.add.at(counts, tuple(rows[:, scope].T), posteriors(mass, rows, evidence).mean(0))
        expected.append((counts - own * counts.sum(-1, keepdims=True)).ravel())
    assert_close(gradient.log_weights, np.concatenate(expected))
    statistics = jspn.expected_counts(circuit, params, evidence)
    assert_close(jspn.mean_gradient(circuit, params, statistics).log_weights, np.concatenate(expected))


def test_the_networks_of_a_mixture_stay_bayesian():
    circuit, start = jspn.mixture([jspn.bayesian_network(PARENTS, variables=[2, 3], seed=seed) for seed in (0, 1)])
    params = jspn.fit(jspn.sma(circuit, 4.0), start, ROWS, tol=1e-6).params
    assert_close(table(circuit, params, "*/effect").sum(-1), np.ones((2, 2)))
    assert_close(np.exp(jspn.log_prob(circuit, params, ROWS.x)), ROWS.weight / 100, 5e-3)


def seldom_seen(count=3000):
    """Two children of a cause that is always seen. One is in 2% of the rows, and the other in 20%."""
    rng = np.random.default_rng(0)
    cause = rng.integers(2, size=count)
    children = [rng.random(count) < np.array(chances)[cause] for chances in ([0.1, 0.85], [0.7, 0.2])]
    rows = pd.DataFrame(np.stack([cause, *children], 1), columns=["cause", "rare", "common"], dtype=float)
    return rows.mask(rng.random(rows.shape) >= [1, 0.02, 0.2])


@pytest.mark.parametrize("start", ["train", "variables"])
@pytest.mark.parametrize("smoothing", [1e-3, 1])
def test_default_em_reaches_the_frequencies_of_children_that_are_seldom_seen(start, smoothing):
    rows, parents = seldom_seen(), {"cause": [], "rare": ["cause"], "common": ["cause"]}
    circuit, params = jspn.bayesian_network(parents, **{start: rows if start == "train" else 2})
    result = jspn.fit(jspn.cccp(circuit, smoothing), params, rows)
    assert result.converged
    for child in "rare", "common":
        counts = pd.crosstab(rows.cause, rows[child]).to_numpy() + smoothing
        expected = counts / counts.sum(1, keepdims=True)
        assert_close(table(circuit, result.params, child), expected, 0.01 if smoothing < 1 else 0.03)


def rare_child():
    """The rows, a network that starts far from their frequencies and has a wrong prior, and those frequencies."""
    rows = seldom_seen()[["cause", "rare"]]
    model = jspn.bayesian_network(
        {"cause": [], "rare": ["cause"]}, {"cause": PRIOR, "rare": [[0.02, 0.98], [0.6, 0.4]]}
    )
    return rows, model, pd.crosstab(rows.cause, rows.rare, normalize="index").to_numpy()


@pytest.mark.parametrize("targets", [None, "rare"])
@pytest.mark.parametrize("rule", [jspn.pgd, jspn.eg, jspn.sma])
def test_a_gradient_rule_reaches_the_frequencies_of_a_child_that_is_seldom_seen(rule, targets):
    rows, (circuit, start), expected = rare_child()
    result = jspn.fit(rule(circuit, targets=targets, frozen="cause"), start, rows)
    assert result.converged and (np.diff(result.history.train) > -1e-6).all()
    assert_close(table(circuit, result.params, "rare"), expected, 0.01)
    assert np.array_equal(table(circuit, result.params, "cause"), table(circuit, start, "cause"))


@pytest.mark.parametrize("kind", ["adam", "stepwise"])
def test_an_optimizer_has_converged_only_near_the_frequencies(kind):
    rows, (circuit, start), expected = rare_child()
    optimizer = {
        "adam": jspn.optimizer(circuit, optax.adam(0.1), frozen="cause"),
        "stepwise": jspn.stochastic(jspn.cccp(circuit, frozen="cause"), 0.5),
    }[kind]
    assert jspn.fit(optimizer, start, rows, max_iter=8, batch_size=1000).reason == "max_iter"
    result = jspn.fit(optimizer, start, rows, max_iter=400, batch_size=1000)
    assert result.converged
    assert_close(table(circuit, result.params, "rare"), expected, 0.06)


def test_fit_does_not_say_converged_while_the_tables_are_far_off():
    rows = seldom_seen()[["cause", "rare"]]
    tables = {"cause": rows.cause.value_counts(normalize=True), "rare": [[0.6, 0.4], [0.4, 0.6]]}
    circuit, params = jspn.bayesian_network({"cause": [], "rare": ["cause"]}, tables)
    result = jspn.fit(rule := jspn.cccp(circuit), params, rows, max_iter=1)
    assert result.reason == "max_iter" and np.diff(result.history.train) < 1e-3
    assert_close(result.params.log_weights, rule.update(params, rows).log_weights)


def test_tables_start_at_the_weighted_frequencies_and_hidden_states_differ():
    frame = pd.DataFrame(ROWS.x, columns=list(PARENTS))
    parents = PARENTS | {"hidden": [], "sign": ["hidden"]}
    model = jspn.bayesian_network(
        parents, train=jspn.Batch(frame.assign(sign=[0, 1] * 3), 100 * ROWS.weight), variables={"hidden": 2}
    )
    assert_close(table(*model, "effect"), EFFECT, 1e-3)
    assert np.ptp(table(*model, "sign")[:, 0]) > 0.01


def test_a_run_with_leaps_resumes_from_its_checkpoint(tmp_path):
    rows = seldom_seen()
    circuit, start = jspn.bayesian_network({"cause": [], "rare": ["cause"], "common": ["cause"]}, variables=2)
    whole = jspn.fit(rule := jspn.cccp(circuit), start, rows)
    for max_iter in range(whole.iterations - 2, whole.iterations + 2):
        resumed = jspn.fit(rule, start, rows, max_iter=max_iter, checkpoint=tmp_path / "run.jspn")
    assert resumed.converged
    assert_close(resumed.history.train, whole.history.train)
    assert_close(resumed.params.log_weights, whole.params.log_weights)
    with pytest.raises(jspn.FormatError, match="tol=0 asks for single steps"):
        jspn.fit(rule, start, rows, tol=0, checkpoint=tmp_path / "run.jspn")
