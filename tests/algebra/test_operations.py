"""Products, marginals and conditionals of models, and automata, against enumeration."""

import jax
import numpy as np
import pytest

import jspn
from jspn import Bernoulli, Binomial, Categorical, Gaussian, Poisson, Product, Sum
from tests import oracles
from tests.oracles import assert_close, assert_never_falls

NAN, SIZES = np.nan, (2, 3, 2, 2)
EVERY = oracles.all_rows(SIZES)


def values(model, rows):
    """By the oracle's own pass over the arrays."""
    circuit, params = jspn.untie(*model)
    return np.exp(oracles.log_value(circuit, params.log_weights, rows))


@pytest.mark.parametrize("seed", range(12))
def test_products_on_one_vtree(seed):
    first, second = oracles.on_a_vtree(seed), oracles.on_a_vtree(seed + 100)
    product = jspn.multiply(jspn.build(first), jspn.build(second))
    assert_close(values(product, EVERY), oracles.value(first, EVERY) * oracles.value(second, EVERY))


@pytest.mark.parametrize("seed", range(8))
def test_any_circuit_times_a_mixture_of_factorised_ones(seed):
    rng, root = np.random.default_rng(seed), oracles.tied_dag(seed)
    flat = Sum([Product([Categorical(v, rng.random(size)) for v, size in enumerate(SIZES)]) for _ in range(2)])
    models = [jspn.build(root), jspn.build(flat)][:: (-1) ** seed]
    assert_close(values(jspn.multiply(*models), EVERY), oracles.value(root, EVERY) * oracles.value(flat, EVERY))


def test_parametric_leaves_multiply():
    first = Sum([Product([Gaussian(0, mean, 1.0), Poisson(1, 1 + mean)]) for mean in (0, 3)])
    second = Product([Gaussian(0, 1.0, 2.0), Binomial(1, 3, 0.4)])
    rows = [[0.3, 2], [2.0, 0], [1.0, 5]]
    found = np.exp(jspn.log_value(*jspn.multiply(jspn.build(first), jspn.build(second)), rows))
    assert_close(100 * found, 100 * oracles.value(first, rows) * oracles.value(second, rows))
    with pytest.raises(jspn.StructureError, match="column 1: a Poisson times a Poisson"):
        jspn.multiply(jspn.build(first), jspn.build(first))


def test_circuits_that_part_and_products_that_are_too_large():
    def split(*parts):
        def over(part):
            return Sum([Product([Bernoulli(v, p) for v in part]) for p in (0.2, 0.7)])

        return jspn.build(Product([Bernoulli(0, 0.5), Sum([Product(map(over, parts))])]), list("abcd"))

    with pytest.raises(jspn.StructureError, match=r"part at the scope {b, c, d}, .* {b, c} × {d}, .* {b} × {c, d}"):
        jspn.multiply(split((1, 2), (3,)), split((1,), (2, 3)))
    large = jspn.hmm([[0, 1] * 10], 300)
    with pytest.raises(jspn.StructureError, match="larger than max_size"):
        jspn.multiply(large, large)


@pytest.mark.parametrize("seed", range(8))
def test_marginals_and_conditionals(seed):
    root, keep = oracles.tied_dag(seed), np.random.default_rng(seed).permutation(4)[: 1 + seed % 3].tolist()
    model, kept = jspn.build(root), oracles.all_rows([SIZES[index] for index in keep])
    rows = np.full((len(kept), 4), NAN)
    rows[:, keep] = kept
    assert_close(values(jspn.marginalize(*model, keep), kept), oracles.value(root, rows))

    evidence = oracles.possible_rows(root, SIZES, 1, seed, missing=0)[0]
    evidence[keep] = NAN
    probs = oracles.posterior(root, SIZES, evidence)[1]
    fits = (np.isnan(evidence) | (evidence == EVERY)).all(1)
    assert_close(values(jspn.condition(*model, evidence), EVERY[fits][:, sorted(keep)]), probs[fits])


def test_conditioning_on_a_real_cell_keeps_names():
    root = jspn.named(
        "gate", Sum([Product([Gaussian(0, 1e5 + p, 1), jspn.named(f"coin/{p}", Bernoulli(1, p / 4))]) for p in (1, 3)])
    )
    model = jspn.condition(*jspn.build(root, ["size", "coin"]), [1e5 + 0.5, NAN])
    joint = oracles.value(root, [[1e5 + 0.5, 0], [1e5 + 0.5, 1]])
    assert_close(values(model, [[0], [1]]), joint / joint.sum())
    assert_close(jspn.get_params(*model, "coin")["p"], [0.25, 0.75])
    assert model.circuit.variables[0].name == "coin"
    with pytest.raises(jspn.DataError, match="probability zero"):
        jspn.condition(*jspn.build(Product([Bernoulli(0, 0), Bernoulli(1, 0.5)])), [1, NAN])


def random_automaton(seed):
    rng = np.random.default_rng(seed)
    return np.vstack([[0, 1, 2], rng.integers(-1, 4, (3, 3))]), [1, 3]


def accepts(transitions, accepting, strings):
    state = np.zeros(len(strings), int)
    for symbols in np.asarray(strings, int).T:
        state = np.where(state < 0, -1, transitions[state, symbols])
    return np.isin(state, accepting)


@pytest.mark.parametrize("seed", range(6))
def test_an_automaton_and_its_product_with_an_hmm(seed):
    strings, machine = oracles.all_rows([3] * (length := 1 + seed)), random_automaton(seed)
    constraint, chain = jspn.automaton(*machine, length), jspn.hmm(strings, 3, seed=seed, length=length)
    assert_close(values(constraint, strings), accepts(*machine, strings))
    product = jspn.multiply(*[chain, constraint][:: (-1) ** seed])
    assert_close(100 * values(product, strings), 100 * values(chain, strings) * accepts(*machine, strings))


def test_an_automaton_that_accepts_nothing_counts_zero():
    nothing = jspn.automaton([[1, 1], [-1, -1]], [1], 3)
    assert jspn.log_partition(*jspn.multiply(nothing, jspn.hmm([[0, 1, 1]], 2))) == -np.inf


def test_a_constrained_hmm_draws_and_trains_within_its_constraint():
    strings, machine = oracles.all_rows([3] * 5), random_automaton(0)
    chain, is_accepted = jspn.hmm(strings, 6), accepts(*machine, strings)
    circuit, params = jspn.multiply(chain, jspn.automaton(*machine, 5))
    assert_close(
        jspn.get_params(circuit, params, "transition")["weights"], jspn.get_params(*chain, "transition")["weights"]
    )
    assert_close(jspn.log_partition(circuit, params), np.log(values(chain, strings) @ is_accepted))
    result = jspn.fit(jspn.cccp(circuit, smoothing=0.1), params, strings[is_accepted][:20], max_iter=3, tol=0)
    assert_never_falls(result.history.train)
    assert np.array_equal(jspn.log_value(circuit, result.params, strings) > -np.inf, is_accepted)
    assert accepts(*machine, jspn.sample(circuit, result.params, jax.random.key(0), 300)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 2]], [0], 3), r"transitions\[0, 1\] is 2"),
        (([[0, 0]], [1], 3), "accepting must list states"),
        (([0, 0], [0], 3), r"the shape \(states, symbols\)"),
    ],
)
def test_a_bad_automaton_is_named(arguments, message):
    with pytest.raises(jspn.StructureError, match=message):
        jspn.automaton(*arguments)
