"""The search against enumeration."""

import itertools

import jax
import numpy as np
import pytest

import jspn
from jspn import Categorical, Gaussian, Indicator, Product, Sum, named
from jspn.search import branch_and_bound, frontier
from tests.composition.enumeration import value
from tests.networks.random_networks import all_rows, bayesian, drawn, markov
from tests.oracles import SHARED, assert_close, needs_shared
from tests.search.ranking import assert_are_the_best, masses_of_answers

NAN = np.nan


def random_circuit(seed, count=7):
    """A DAG with zeros, tied leaves, deciding sums, and few distinct numbers, so that many answers are equal."""
    rng, made = np.random.default_rng(seed), {}
    sizes = rng.integers(2, 4, count)

    def numbers(length):
        return rng.permutation([1, *rng.choice([0, 1, 1, 2] if seed % 2 else 3 * rng.random(9), length - 1)])

    tied = {size: numbers(size) for size in (2, 3)}

    def node(scope):
        if scope in made and rng.random() < 0.5:
            return made[scope]
        first, size = scope[0], sizes[scope[0]]
        if len(scope) == 1:
            leaves = [Categorical(first, numbers(size)), named(f"tied/{size}", Categorical(first, tied[size]))]
            made[scope] = [*leaves, Indicator(first, rng.integers(size))][rng.choice(3, p=[0.7, 0.2, 0.1])]
        elif rng.random() < 0.3:
            made[scope] = Sum([Product([Indicator(first, k), node(scope[1:])]) for k in range(size)], numbers(size))
        else:
            cuts = rng.integers(1, len(scope), rng.integers(2, 4))
            made[scope] = Sum([Product([node(scope[:cut]), node(scope[cut:])]) for cut in cuts], numbers(len(cuts)))
        return made[scope]

    return jspn.build(node(tuple(range(count))), [jspn.Variable(None, "categorical", size) for size in sizes.tolist()])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [random_circuit, lambda seed: bayesian(seed, 8)[0], lambda seed: markov(seed, 8)[0]])
def test_against_enumeration(make, seed):
    model, rng = make(seed), np.random.default_rng(seed)
    mass = value(model, rows := all_rows(model.circuit))
    for k, hidden in itertools.product([1, 4, 60], [0.6, 1]):
        evidence = drawn(mass, rows, 3, hidden, seed=k)
        over = None if rng.random() < 0.3 else rng.permutation(rows.shape[1])[: rng.integers(1, 6)].tolist()
        found = jspn.most_probable(*model, evidence, over=over, k=k)
        for own, cells in zip(zip(*found, strict=True), evidence, strict=True):
            weights = (np.isnan(cells) | (cells == rows)).all(1) * mass / mass.sum()
            assert_are_the_best(jspn.MostProbable(*own), masses_of_answers(rows, weights, cells, over))


@needs_shared
def test_against_constrained_elimination(monkeypatch):
    monkeypatch.syspath_prepend(SHARED / "yardsticks")
    import networks

    path = SHARED / "networks" / "bif" / "hepar2.bif.gz"
    model, reference = jspn.load(path), networks.read_bif(path)
    for seed, row in enumerate(networks.draw(reference, 4, hidden=0.7)):
        over = np.random.default_rng(seed).permutation(np.flatnonzero(np.isnan(row)))[:14]
        found = jspn.most_probable(*model, row, over=over)
        assert found.is_optimal
        assert_close(found.log_prob[0], networks.log_value(reference, row, over), 1e-5)
        assert_close(found.log_prob[0], networks.log_value(reference, found.values[0]), 1e-5)


@pytest.fixture(scope="module")
def hard():
    """A mixture of many products, and the probability of each answer over all of its variables."""
    ones = np.random.default_rng(0).uniform(0.1, 0.9, (40, 12))
    model = jspn.build(Sum([Product([jspn.Bernoulli(v, p) for v, p in enumerate(row)]) for row in ones]))
    rows = all_rows(model.circuit)
    return model, masses_of_answers(rows, value(model, rows), np.full(12, NAN), None)


def assert_is_honest(found, masses):
    others = {answer: mass for answer, mass in masses.items() if list(answer) not in found.values.tolist()}
    assert not found.is_optimal and found.bound >= np.log(max(others.values())) - 1e-5
    assert_close(np.exp(found.log_prob[0]), masses[tuple(found.values[0])])


@pytest.mark.parametrize("limit", [0, 1, 30, 200])
def test_at_the_limit_it_gives_the_best_so_far_and_a_bound(hard, limit):
    model, masses = hard
    found, again = (jspn.most_probable(*model, k=3, max_evaluations=limit) for _ in range(2))
    assert_is_honest(found, masses)
    jax.tree.map(np.testing.assert_array_equal, found, again)
    assert found.log_prob[0] >= jspn.log_prob(*model, jspn.mpe(*model)) - 1e-5


@pytest.mark.parametrize("calls", [1, 6, 9])
def test_ctrl_c_gives_the_same_for_every_row(hard, calls, monkeypatch):
    (model, masses), count, original = hard, itertools.count(1), branch_and_bound.Search._try

    def interrupted(search, answers):
        if next(count) == calls:
            raise KeyboardInterrupt
        return original(search, answers)

    monkeypatch.setattr(branch_and_bound.Search, "_try", interrupted)
    for own in zip(*jspn.most_probable(*model, np.full((2, 12), NAN), k=3), strict=True):
        assert_is_honest(jspn.MostProbable(*own), masses)


def test_with_little_memory_it_goes_depth_first(hard, monkeypatch):
    model, masses = hard
    sizes, add = [], frontier.Frontier.add
    monkeypatch.setattr(frontier, "MOST_BYTES", 10 * frontier.ENTRY_BYTES)
    monkeypatch.setattr(frontier.Frontier, "add", lambda self, *new: (add(self, *new), sizes.append(len(self._heap))))
    assert_are_the_best(jspn.most_probable(*model, k=5), masses)
    assert max(sizes) < 10 < len(sizes)


def test_countless_equal_answers_are_proved_at_once():
    found = jspn.most_probable(
        *jspn.build(Product([jspn.Bernoulli(v, 0.5) for v in range(200)])), k=3, max_evaluations=999
    )
    assert found.is_optimal and len(np.unique(found.values, axis=0)) == 3


def test_a_network_with_the_asked_variables_last_needs_no_search():
    model, over = bayesian(5, 9, zeros=0.1)[0], [0, 3, 4, 7]
    mass = value(model, rows := all_rows(model.circuit))
    evidence = drawn(mass, rows, 70, 0.8)
    searched = jspn.most_probable(*model, evidence[:20], over=over)
    assert not jspn.most_probable(*model, evidence[:20], over=over, max_evaluations=0).is_optimal.all()
    for own, some in (jspn.eliminate_last(*model, over), evidence[:20]), (model, evidence):
        found = jspn.most_probable(*own, some, over=over, max_evaluations=0)
        assert found.is_optimal.all()
        assert_close(found.log_prob[:20], searched.log_prob)


def test_a_hidden_variable_that_the_best_tree_does_not_reach():
    inner = named("inner", Sum([Indicator(0, 0), Indicator(0, 1)], [0.6, 0.4]))
    found = jspn.most_probable(*jspn.build(Sum([inner, Categorical(0, [0.5, 0.5])], [0.6, 0.4])), over="inner", k=4)
    np.testing.assert_array_equal(found.values[:, 1], [-1, 0, 1, NAN])
    assert_close(np.exp(found.log_prob), [0.4, 0.36, 0.24, 0])


def test_what_cannot_be_searched_says_so(example):
    model = jspn.build(Product([Categorical(0, [0.3, 0.7, 0]), Gaussian(1, 0, 1)]), ["pet", "size"])
    with pytest.raises(jspn.DataError, match="column 'size' is real. Leave it out of over"):
        jspn.most_probable(*model)
    assert jspn.most_probable(*model, {"size": 0.25}).values.tolist() == [[1, 0.25]]
    with pytest.raises(jspn.DataError, match="no variable 'sise'"):
        jspn.most_probable(*model, over="sise")
    with pytest.raises(jspn.DataError, match="row 1: the evidence has probability zero"):
        jspn.most_probable(*model, [[0, 0], [2, 0]])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda params: jspn.most_probable(example.circuit, params))(example.params)
    with pytest.raises(ValueError, match="k must"):
        jspn.most_probable(*example, k=0)
