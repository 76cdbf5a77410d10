import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import jspn
from jspn.columns.training_data import training_data
from jspn.errors import LimitError
from jspn.graph.ragged import offsets_of, owners
from jspn.model.builder import Builder
from jspn.structure.id_spn.acmn import Priors, acmn, best_weights
from jspn.structure.id_spn.costs import split_costs
from jspn.structure.id_spn.decisions import DecisionGraph
from jspn.structure.id_spn.levels import Levels, incidence
from jspn.structure.id_spn.splits import apply_split, plan_split
from tests import oracles
from tests.oracles import all_rows, assert_close

SIZES = np.array([2, 3, 2, 2, 4, 2])
ROWS = np.asarray(all_rows(SIZES), int)


def satisfied(features, rows=ROWS):
    """(rows, features), where a feature is a tuple of tests."""
    tests = [set(row) for row in (rows + offsets_of(SIZES)[:-1]).tolist()]
    return np.array([[passed.issuperset(feature) for feature in features] for passed in tests], float)


def by_enumeration(features, weights):
    scores = satisfied(features) @ weights
    return scores - logsumexp(scores)


def by_circuit(levels, weights):
    builder = Builder()
    root = builder.product(levels.add_to(builder, levels.normalized(weights)[0], np.arange(len(SIZES))))
    circuit, params = builder.finish(root, training_data(ROWS, "categorical").variables)
    return oracles.log_value(circuit, params.log_weights, ROWS)


def random_splits(seed, count=14):
    """The graph and its features after each split."""
    rng, graph, features = np.random.default_rng(seed), DecisionGraph(SIZES.tolist()), [(t,) for t in range(sum(SIZES))]
    while count:
        feature, variable = int(rng.integers(len(features))), int(rng.integers(len(SIZES)))
        if variable not in owners(SIZES)[list(features[feature])]:
            apply_split(graph, plan_split(graph, feature, variable, np.inf))
            features += [(*features[feature], test) for test in range(*offsets_of(SIZES)[variable : variable + 2])]
            count -= 1
            yield graph, features


@pytest.mark.parametrize("seed", range(4))
def test_a_neutral_split_changes_nothing_and_the_circuit_equals_its_network(seed):
    rng = np.random.default_rng(seed)
    weights = rng.normal(size=SIZES.sum())
    before = by_circuit(Levels(DecisionGraph(SIZES.tolist())), weights)
    for graph, features in random_splits(seed):
        levels, new = Levels(graph), len(features) - len(weights)
        assert_close(by_circuit(levels, np.pad(weights, (0, new))), before)
        weights = np.append(weights, rng.normal(size=new))
        assert_close(before := by_circuit(levels, weights), by_enumeration(features, weights))
        assert graph.num_edges == 2 * len(levels.test) + levels.features.nnz + levels.children.nnz


@pytest.mark.parametrize("seed", range(4))
def test_expectations_equal_enumeration(seed):
    *_, (graph, features) = random_splits(seed)
    levels, weights = Levels(graph), np.random.default_rng(seed).normal(size=len(features))
    holds, probs = satisfied(features), np.exp(by_enumeration(features, weights))
    log_probs, log_partition = levels.normalized(weights)
    assert_close(log_partition, logsumexp(holds @ weights))
    assert_close(levels.expectations(log_probs), probs @ holds)
    joint = levels.with_each_test(log_probs, incidence(features, SIZES.sum()))
    assert_close(joint, (holds.T * probs) @ holds[:, : SIZES.sum()])


def test_estimated_costs_follow_the_edges_that_splits_add():
    estimated, added = [], []
    for seed in range(30):
        costs, edges = None, None
        for graph, features in random_splits(seed, 6):
            if costs is not None:
                *parent, test = features[-1]
                estimated.append(costs[features.index(tuple(parent)), owners(SIZES)[test]])
                added.append(graph.num_edges - edges)
            costs, edges = split_costs(Levels(graph), np.arange(len(features))), graph.num_edges
    assert np.corrcoef(estimated, added)[0, 1] > 0.9


@pytest.mark.parametrize(("count", "expected"), [(40, 10), (0, 25), (300, 380)])
def test_a_gain_is_the_maximum_of_its_bound(count, expected):
    def loss(a):
        return expected * np.expm1(a) - count * a + abs(a) + a**2 / 8

    gain, weight = best_weights(np.array([count], float), np.array([expected], float), Priors(1, 2, 0, 0))
    best = minimize_scalar(loss)
    assert_close([gain[0], weight[0]], [-best.fun, best.x], 1e-2)


def test_a_network_with_loops_is_recovered_and_keeps_to_its_edges():
    first = offsets_of(SIZES)
    ring = [(first[variable], first[(variable + 1) % 6] + 1) for variable in range(6)]
    truth = by_enumeration(ring, np.full(6, 1.5))

    def learned(max_edges):
        return acmn(ROWS, 20_000 * np.exp(truth), SIZES, np.ones(SIZES.sum()), Priors(1, 2, 4, max_edges))

    network = learned(10_000)
    assert_close(network.log_probs(ROWS), by_circuit(network.levels, network.weights), 1e-4)
    assert np.exp(truth) @ (truth - network.log_probs(ROWS)) < 0.003
    tree = jspn.chow_liu(jspn.Batch(ROWS, 20_000 * np.exp(truth)), variables="categorical")
    assert np.exp(truth) @ (truth - jspn.log_prob(*tree, ROWS)) > 0.02
    assert len(learned(0).features) == SIZES.sum() < len(learned(60).features) < len(network.features)


def clusters_with_parities(count, seed):
    """Eleven columns that follow a hidden class, and a twelfth that is the parity of two."""
    rng = np.random.default_rng(seed)
    means = np.random.default_rng(0).choice([0.15, 0.85], (3, 11))
    x = (rng.random((count, 11)) < means[rng.integers(3, size=count)]).astype(int)
    return np.column_stack([x, x[:, 0] ^ x[:, 1]]), means


def test_it_learns_clusters_and_what_columns_share_directly():
    (train, means), (valid, _) = clusters_with_parities(3000, 1), clusters_with_parities(1000, 2)
    circuit, params = jspn.id_spn(train, valid, extensions=3, cluster_penalty=1)
    assert_close(np.exp(jspn.log_value(circuit, params, all_rows([2] * 12))).sum(), 1, 1e-4)
    truth = np.log(np.where(valid[:, None, :11], means, 1 - means).prod(2).mean(1)).mean()
    assert jspn.objective(circuit, params, valid) > truth - 0.12
    assert circuit == jspn.id_spn(train, valid, extensions=3, cluster_penalty=1).circuit


def test_weights_count_as_repeats_in_a_table_of_labels():
    table = pd.DataFrame({"pet": ["dog", "cat", "fish", "dog"], "walks": ["yes", "no", "no", "no"], "home": ["a"] * 4})
    repeats = np.array([300, 200, 100, 20])
    repeated = jspn.id_spn(table.loc[table.index.repeat(repeats)])
    weighted = jspn.id_spn(jspn.Batch(table, repeats))
    assert_close(jspn.log_prob(*weighted, table), jspn.log_prob(*repeated, table), 1e-3)
    assert_close(np.exp(jspn.log_prob(*weighted, table)), repeats / repeats.sum(), 0.02)


@pytest.mark.parametrize("rows", [[[0, 1, 1]], [[1, 0, 0]] * 50, all_rows([2] * 3), [[0], [1]], [[0] * 12, [1] * 12]])
@pytest.mark.parametrize("extensions", [0, 3])
def test_degenerate_tables_give_a_distribution(rows, extensions):
    circuit, params = jspn.id_spn(rows, extensions=extensions)
    probs = np.exp(oracles.log_value(circuit, params.log_weights, all_rows([2] * len(rows[0]))))
    assert probs.min() > 0
    assert_close(probs.sum(), 1)


@pytest.mark.parametrize(
    ("train", "options", "error", "message"),
    [
        ([[0, 0.5], [1, 2.5]], {}, jspn.DataError, "column 1 is real, but id_spn takes only binary and categorical"),
        ([[0, 1], [1, np.nan]], {}, jspn.DataError, "column 1 has missing cells"),
        ([[0, 1], [1, 0]], {"valid": [[np.nan, 1]]}, jspn.DataError, "valid.*column 0 has missing cells"),
        ([[0, 1], [1, 0]], {"variables": [6000, 6000]}, LimitError, "12,000 values"),
        ([[0, 1], [1, 0]], {"std": 0}, ValueError, "std"),
    ],
)
def test_refusals(train, options, error, message):
    with pytest.raises(error, match=message):
        jspn.id_spn(train, **options)


def test_progress(capsys):
    jspn.id_spn(clusters_with_parities(400, 1)[0], extensions=2, progress=True)
    assert "id_spn" in capsys.readouterr().err
