"""A constraint survives every operation, or the operation refuses. tests/composition crosses the ordinary cases."""

import warnings

import jax
import numpy as np
import pytest

import jspn
from tests import oracles
from tests.composition.enumeration import Enumeration, value
from tests.oracles import assert_close

NAN, KEY = np.nan, jax.random.key(0)
STRINGS = oracles.all_rows([2] * 4)
IS_ALLOWED = ~(STRINGS[:, 1:] * STRINGS[:, :-1]).any(1)


def rule():
    return jspn.automaton([[0, 1], [0, -1]], [0, 1], 4)


def with_dead_nodes():
    """One state never emits a 0, so some of its products with the constraint have no mass at all."""
    circuit, params = jspn.hmm(STRINGS, 2)
    params = jspn.set_params(circuit, params, "emission", probs=[[0, 1], [0.6, 0.4]])
    return jspn.multiply((circuit, params), rule())


def normalized(model):
    circuit, params = jspn.untie(*model)
    return jspn.Model(circuit, jspn.normalize(circuit, params))


def saved(model, folder):
    jspn.save(folder / "model.jspn", *model)
    loaded = jspn.load(folder / "model.jspn")
    assert loaded.circuit == model.circuit
    return loaded


OPERATIONS = {
    "itself": lambda model, folder: model,
    "normalised and saved": lambda model, folder: saved(normalized(model), folder),
    "normalised and mixed": lambda model, folder: jspn.mixture([normalized(model), model]),
    "grown": lambda model, folder: jspn.grow(*model),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_new_parameters_revive_no_dead_node(name, tmp_path):
    circuit, params = OPERATIONS[name](with_dead_nodes(), tmp_path)
    even = params._replace(log_weights=jspn.normalize_locally(circuit, np.zeros(circuit.num_weights, np.float32)))
    for new in params, even, jspn.random_params(circuit, KEY):
        assert np.array_equal(value(jspn.Model(circuit, new), STRINGS) > 0, IS_ALLOWED)


def test_constraints_on_one_graph_share_no_code():
    first, second = (jspn.automaton([symbols], [0], 3) for symbols in ([0, 0, -1], [-1, 0, 0]))
    restart = jax.jit(jspn.random_params)
    for model in first, second:
        assert np.array_equal(np.isinf(restart(model.circuit, KEY).log_weights), np.isinf(model.params.log_weights))


def test_zeros_that_training_adds_are_not_those_of_the_constraint(tmp_path):
    circuit, params = rule()
    options = {"tol": 0, "checkpoint": tmp_path / "run", "devices": ()}
    jspn.fit(jspn.cccp(circuit, 0), params, [[0, 0, 0, 0]], max_iter=1, **options)
    assert jspn.fit(jspn.cccp(circuit, 0), params, [[0, 0, 0, 0]], max_iter=2, **options).iterations == 2
    trained = jspn.load(tmp_path / "run")
    assert (value(trained, STRINGS) > 0).sum() == 1
    restart = trained._replace(params=jspn.random_params(trained.circuit, KEY))
    assert np.array_equal(value(restart, STRINGS) > 0, IS_ALLOWED)


def test_set_params_cannot_revive_an_entry():
    circuit, params = jspn.automaton([[0, 0, -1]], [0], 2)
    with pytest.raises(jspn.StructureError, match="a constraint rules out"):
        jspn.set_params(circuit, params, "symbols/0", probs=[0.2, 0.3, 0.5])
    traced = jax.jit(lambda probs: jspn.set_params(circuit, params, "symbols/0", probs=probs))(np.float32([2, 3, 5]))
    assert_close(np.exp(traced.log_weights[:3]), [2, 3, 0])


NOTHING_OBEYS = {
    "sample": lambda model: jspn.sample(*model, KEY, 2),
    "sample of many rows": lambda model: jspn.sample(*model, KEY, 2, [[0, NAN], [1, NAN]]),
    "marginals": lambda model: jspn.marginals(*model, [1, NAN]),
    "mpe": lambda model: jspn.mpe(*model),
    "soft evidence": lambda model: jspn.mean(*model, jspn.Soft(np.zeros((2, 2)))),
    "log_prob": lambda model: jspn.log_prob(*model, [0, 0]),
    "conditional_log_prob": lambda model: jspn.conditional_log_prob(*model, [0, NAN], [NAN, 0]),
    "entropy": lambda model: jspn.entropy(*model),
    "condition": lambda model: jspn.condition(*model, [0, NAN]),
    "normalize": lambda model: jspn.normalize(*model),
    "grow": lambda model: jspn.grow(*model),
    "prune": lambda model: jspn.prune(*model, [[0, 0]]),
    "fit": lambda model: jspn.fit(jspn.cccp(model.circuit), model.params, [[0, 0]]),
    "mixture": lambda model: jspn.mixture([model]),
}


@pytest.mark.parametrize("name", NOTHING_OBEYS)
def test_a_rule_that_nothing_obeys_is_named_as_the_cause(name):
    needs_three_steps = jspn.automaton([[1, -1], [2, -1], [3, -1], [-1, -1]], [3], 2)
    with pytest.raises(jspn.StructureError, match="constraint that nothing obeys") as caught:
        NOTHING_OBEYS[name](needs_three_steps)
    assert "evidence" not in str(caught.value) and isinstance(caught.value, jspn.DataError)


def test_an_impossible_event_is_not_blamed_on_evidence():
    with pytest.raises(jspn.DataError, match="row 0: the event has probability zero"):
        jspn.sample(*rule(), KEY, 2, event={0: [1], 1: [1]})


def test_a_path_under_a_constraint_is_the_best_or_comes_with_a_warning():
    has_a_one, outcomes = jspn.automaton([[0, 1, 0], [1, 1, 1]], [1], 3), set()
    circuit, _ = jspn.hmm([[0, 1, 2]], 2)
    for seed in range(12):
        chain = circuit, jspn.random_params(circuit, jax.random.key(seed))
        oracle = Enumeration(jspn.multiply(chain, has_a_one), [range(3)] * 3)
        for cells in [NAN, NAN, NAN], [NAN, NAN, 0], [2, 1, 0]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                path = tuple(jspn.hidden_states(*oracle.model, cells).tolist())
            masses = {z: oracle.likelihoods(cells)[0] @ oracle.mass_of_states(z) for z in np.ndindex(2, 2, 2)}
            outcomes.add((path == max(masses, key=masses.get), bool(caught)))
            assert not caught or np.isnan(cells).any()
    assert {(True, False), (False, True)} <= outcomes and (False, False) not in outcomes


def test_a_traced_path_warns_only_where_it_may_be_wrong():
    chain = jspn.hmm(STRINGS, 2)
    with pytest.warns(UserWarning, match="may not give the most probable path"):
        jax.eval_shape(lambda x: jspn.hidden_states(*jspn.multiply(chain, rule()), x), STRINGS)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(lambda x: jspn.hidden_states(*chain, x), STRINGS)


def test_a_count_under_a_constraint_still_takes_any_count():
    product = jspn.multiply(jspn.hmm(STRINGS, 2, variables=jspn.Poisson), rule())
    assert jspn.log_prob(*product, [0, 7, 0, 0]) == -np.inf


def test_soft_evidence_need_not_be_wider_for_such_a_count():
    first, second = (
        jspn.build(jspn.Product([jspn.Bernoulli(0, 0.5), leaf]))
        for leaf in (jspn.Poisson(1, 2.0), jspn.Binomial(1, 3, 0.5))
    )
    product = jspn.multiply(first, second)
    assert_close(jspn.marginals(*product, jspn.Soft([np.log([1, 3]), [NAN, NAN]]))[0], [0.25, 0.75, 0, 0])
    with pytest.raises(jspn.DataError, match=r"the shape \(rows, 2, 4\)"):
        jspn.marginals(*product, jspn.Soft(np.ones((2, 2))))
