from itertools import islice

import jax
import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.columns.training_data import training_data
from jspn.learning.held_out import with_validation
from jspn.structure.auto import candidates, search
from jspn.structure.auto.seeded_trees import Design, SeededTrees
from jspn.structure.auto.selection import select
from jspn.structure.auto.task import Candidate, Task
from tests.oracles import assert_close, two_groups, two_groups_log_prob


def table(count, seed):
    frame = pd.DataFrame(two_groups(count, seed), columns=["height", "visits", "colour"])
    frame["colour"] = frame["colour"].map({0: "red", 1: "green", 2: "blue"})
    frame["likes red"] = frame["colour"] == "red"
    return frame


@pytest.mark.slow
def test_a_mixed_table_with_gaps():
    train, valid = table(1500, 0), table(500, 1)
    train.loc[::9, "height"] = np.nan
    model, report = jspn.auto(train, valid, effort=0.14, max_size=8000, variables="parametric", return_report=True)
    methods = {trial.method.partition(",")[0] for trial in report.trials}
    assert methods == {"chow_liu", "learn_spn", "continuous_mixture", "hclt"}
    assert model.circuit.size <= 8000
    assert_close(sum(trial.weight for trial in report.trials), 1)
    assert_close(jspn.log_partition(*model), 0)
    assert_close(jspn.objective(*model, valid), report.valid, 1e-4)
    assert report.valid > max(trial.valid for trial in report.trials) - 0.002
    assert jspn.objective(*model, table(1000, 2)) > two_groups_log_prob(two_groups(1000, 2)).mean() - 0.1
    assert len(str(report).splitlines()) == len(report.trials) + 2


def test_a_seed_gives_the_same_model():
    first, again = (jspn.auto(two_groups(300), effort=0.015, seed=3) for _ in range(2))
    assert first.circuit == again.circuit
    assert jax.tree.all(jax.tree.map(np.array_equal, first.params, again.params))


def bits(count, seed):
    """Three independent groups of columns, each a mixture: what `learn_spn` is best at."""
    rng, chances = np.random.default_rng(seed), np.random.default_rng(0).beta(0.4, 0.4, (3, 3, 4))
    return np.hstack([rng.random((count, 4)) < group[rng.integers(0, 3, count)] for group in chances]).astype(int)


def test_it_is_no_worse_than_learn_spn_and_then_fit(monkeypatch):
    monkeypatch.setattr(search, "SERIES", {"learn_spn": lambda task: islice(candidates.learned_trees(task), 2)})
    train, valid = bits(600, 1), bits(300, 2)
    circuit, start = jspn.learn_spn(train)
    recipe = jspn.fit(jspn.cccp(circuit), start, train, valid, progress=False).params
    model, report = jspn.auto(train, valid, return_report=True)
    assert "steps of cccp" in report.trials[1].settings
    assert jspn.objective(*model, valid) > jspn.objective(circuit, recipe, valid) - 1e-3


def task_of(train, valid, **limits):
    rng = np.random.default_rng(0)
    return Task(*with_validation(training_data(train, None), valid, rng), rng, budget=10, **limits)


def test_markov_networks_are_candidates_for_complete_tables_alone():
    train, valid = bits(300, 1), bits(100, 2)
    task = task_of(train, valid, max_work=5, mixture_size=2400)
    first = next(candidates.markov_networks(task))
    assert_close(jspn.log_prob(*first.build(), task.valid.x), first.log_probs, 1e-4)
    assert task.rng.random() == np.random.default_rng(0).random()  # the other series' draws are left as they were
    with_gap = np.vstack([train, np.full(12, np.nan)])
    with_gap[-1, 0] = 1
    assert not list(candidates.markov_networks(task_of(with_gap, valid, max_work=5, mixture_size=2400)))


def test_validation_rows_are_checked():
    with pytest.raises(jspn.DataError, match="in valid, row 1, column 0"):
        jspn.auto([[0, 1], [1, 0]], [[0, 1], [2, 0]])
    with pytest.warns(UserWarning, match="in valid, .*'mauve' was not seen.*treated as missing"):
        jspn.auto(table(50, 0), table(5, 1).assign(colour="mauve"), effort=0.001)


def coins(*probabilities, then=None):
    """A series of candidates that cost a tenth of the work each."""

    def series(task):
        for p in probabilities:
            log_probs = np.log(np.where(task.valid.x[:, 0], p, 1 - p))
            yield Candidate(str(p), log_probs, 5, search.WORK / 10, lambda p=p: jspn.build(jspn.Bernoulli(0, p)))
        if then:
            raise then

    return series


def test_a_weak_method_is_dropped_after_one_candidate(monkeypatch):
    monkeypatch.setattr(search, "SERIES", {"weak": coins(*[0.1] * 20), "strong": coins(*[0.7] * 20)})
    rows = [[1]] * 8 + [[0]] * 2
    model, report = jspn.auto(rows, rows, return_report=True)
    assert [trial.method for trial in report.trials] == ["weak"] + ["strong"] * 9
    assert model.circuit.num_nodes == 1


@pytest.mark.parametrize("seed", range(20))
def test_a_limit_of_size_never_leaves_less_than_the_best_candidate_that_fits(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([5, 20, 80], 8)
    log_probs = rng.normal(np.log(sizes)[:, None] / 4 - 9, 1, (8, 200))
    log_probs[0] += 2 * (sizes[0] == 80)
    options = [Candidate("", own, size, 0, None) for own, size in zip(log_probs, sizes, strict=True)]
    weights = select(options, np.ones(200), 100)
    room = 100 - (sizes + 2) @ (weights > 0)
    assert room >= 0 and np.log(weights @ np.exp(log_probs)).mean() >= log_probs.mean(1).max() - 1e-6
    unused = np.exp(log_probs[(weights == 0) & (sizes + 2 <= room)])
    assert ((unused / (weights @ np.exp(log_probs))).mean(1) < 1.2).all()  # the slope of the score in its weight


def test_an_interruption_keeps_the_finished_candidates(monkeypatch):
    monkeypatch.setattr(search, "SERIES", {"coins": coins(0.1, 0.9, then=KeyboardInterrupt)})
    with pytest.warns(UserWarning, match="interrupted, and mixes its 2"):
        model = jspn.auto([[0], [1]], [[0], [1], [1], [1]])
    assert_close(np.exp(jspn.log_prob(*model, [1])), 0.75, 1e-3)


def ring(count, seed):
    """Two columns that nearly determine each other, an amount that is mostly 0, and a label."""
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi, count)
    x, y = np.array([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.03, (2, count))
    return pd.DataFrame(
        {"x": x, "y": y, "toll": (y > 0.8) * rng.integers(5, 50, count), "side": np.where(x > 0, "east", "west")}
    )


def test_numbers_are_adaptive_and_the_report_is_of_their_values():
    train, valid = ring(1500, 0), ring(300, 1)
    model, report = jspn.auto(train, valid, effort=0.06, return_report=True)
    assert report.trials[2].method == "hclt, seeded"
    assert sum(trial.weight for trial in report.trials if trial.method == "hclt, seeded") > 0.1
    assert_close(jspn.log_partition(*model), 0)
    assert_close(jspn.objective(*model, valid), report.valid, 1e-4)
    assert report.valid > jspn.objective(*jspn.learn_spn(train, variables="adaptive"), valid)


def test_seeded_trees_in_clusters_with_gaps_and_a_parametric_column():
    rows = ring(1500, 0).mask(np.random.default_rng(0).random((1500, 4)) < 0.1)
    data = training_data(rows, {"x": "adaptive", "y": "real", "toll": "adaptive"})
    trees = SeededTrees(data, Design(12, 3, 0.3, 256, 30), np.random.default_rng(0))
    model = trees.model(clusters := trees.train(data))
    assert_close(
        np.average(trees.log_probs(clusters, data), weights=data.weight) + data.log_factor,
        jspn.objective(*model, rows),
        1e-4,
    )
    drawn = jspn.sample(*model, jax.random.key(0), 1000)
    assert np.median(abs(np.hypot(drawn[:, 0], drawn[:, 1]) - 1)) < 0.05


def test_few_rows_are_all_learned_from():
    """A model that had not seen one of these rows would find its label next to impossible."""
    rows = pd.DataFrame({"n": np.arange(40) * 1.5, "label": pd.Categorical(np.arange(40).astype(str))})
    model = jspn.auto(rows, effort=0.001)
    assert np.exp(jspn.log_prob(*model, rows.assign(n=np.nan))).min() > 0.5 / 40
