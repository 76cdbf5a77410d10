import contextlib
import io
import tracemalloc

import jax
import numpy as np
import optax
import pytest

import jspn
from jspn.runtime import kernels
from tests import oracles
from tests.limits import limit_resident_bytes
from tests.oracles import assert_close

X = (np.random.default_rng(0).random((20_001, 2)) < [0.2, 0.7]).astype(np.int8)


def test_history_and_convergence(example):
    result = jspn.fit(jspn.cccp(example.circuit), example.params, X)
    train = result.history.train
    assert result.converged
    assert_close(
        train[[0, -1]], [oracles.objective(example.circuit, p.log_weights, X) for p in (example.params, result.params)]
    )
    assert abs(train[-1] - train[-2]) < 1e-3 <= np.diff(train)[:-1].min()
    assert jspn.fit(jspn.cccp(example.circuit), example.params, X, max_iter=1).reason == "max_iter"


def test_the_start_can_be_best_on_validation(example):
    result = jspn.fit(jspn.cccp(example.circuit), example.params, X, [[1, 1], [0, 0]], tol=0, patience=2)
    assert (result.best_iteration, result.iterations, result.reason) == (0, 2, "early_stopping")
    assert_close(result.params.log_weights, example.params.log_weights, 0)


def test_a_stalled_search_is_not_convergence(example):
    result = jspn.fit(jspn.eg(example.circuit, 1e4, max_backtracks=1), example.params, X)
    assert (result.reason, result.iterations) == ("stalled", 0)


@pytest.mark.parametrize("make", [jspn.pgd, jspn.eg, jspn.sma])
@pytest.mark.parametrize("line_search", [True, False])
def test_a_worse_model_is_never_reported_as_converged(example, make, line_search):
    result = jspn.fit(make(example.circuit, 1000.0, line_search), example.params, X)
    assert not np.isnan(result.params.log_weights).any()
    assert not result.converged or result.history.train[-1] >= result.history.train.max() - 1e-6


def test_a_fall_is_not_convergence(example):
    fitted = jspn.fit(jspn.cccp(example.circuit), example.params, X).params
    assert jspn.fit(jspn.cccp(example.circuit, 1e5), fitted, X).reason == "fell"


def test_a_step_to_nan_keeps_the_last_good_parameters(example):
    rule = jspn.make_rule(example.circuit, lambda params, *_: jax.tree.map(lambda y: y * np.nan, params))
    result = jspn.fit(rule, example.params, X)
    assert result.reason == "diverged"
    assert_close(result.params.log_weights, example.params.log_weights, 0)


@pytest.mark.parametrize("make", [jspn.cccp, jspn.eg])
def test_every_source_of_rows_gives_one_result(example, make, tmp_path, monkeypatch):
    rule, expected = make(example.circuit), example.params
    for _ in range(2):
        expected = rule.update(expected, X)
    np.save(tmp_path / "x.npy", X)
    in_memory = jspn.fit(rule, example.params, X, max_iter=2)
    limit_resident_bytes(monkeypatch, 0)
    for source in (
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        np.array_split(X, 7),
        [jspn.Batch(part) for part in np.split(X, [0, 1, 9000])],
    ):
        assert_close(
            jspn.fit(rule, example.params, source, max_iter=2).params.log_weights, in_memory.params.log_weights, 1e-4
        )
    assert_close(in_memory.params.log_weights, expected.log_weights, 1e-4)


def test_streaming_takes_bounded_memory(example, monkeypatch):
    limit_resident_bytes(monkeypatch, 2**18)
    rule, large = jspn.cccp(example.circuit), np.tile(X, (100, 1))
    jspn.fit(rule, example.params, X, max_iter=1)
    tracemalloc.start()
    jspn.fit(rule, example.params, large, max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < large.nbytes / 2


def test_bad_sources(example):
    rule = jspn.cccp(example.circuit)
    with pytest.raises(jspn.DataError, match="only once"):
        jspn.fit(rule, example.params, (part for part in np.array_split(X, 2)))
    with pytest.raises(jspn.DataError, match="row 20002, column 1"):
        jspn.fit(rule, example.params, [X, np.array([[0, 0], [0, 5]])])


def test_nothing_compiles_twice(example, caplog):
    def work(rows):
        for make in (jspn.cccp, jspn.eg):
            jspn.fit(make(example.circuit), example.params, X[:rows], X[:rows], max_iter=2)
            make(example.circuit).update(example.params, X[:rows])
        jspn.log_prob(*example, X[:rows]), jspn.objective(*example, X[:rows]), jspn.marginals(*example, X[:rows])

    work(100)
    with jax.log_compiles():
        for rows in (100, 37, 9000):
            work(rows)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
        assert caplog.records


def test_the_line_search_goes_upward_only(example, monkeypatch):
    calls = []

    def count(name):
        kernel = getattr(kernels, name)
        monkeypatch.setattr(kernels, name, lambda *arguments: (calls.append(name), kernel(*arguments))[1])

    count("statistics")
    count("total_log_value")
    jspn.eg(example.circuit, 100.0).update(example.params, X[:100])
    assert calls.count("statistics") == 2 < calls.count("total_log_value") / 4  # the rows, and f(1)


def interrupt_at(iteration):
    def callback(result):
        if result.iterations == iteration:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize("stateful", [False, True])
def test_an_interrupted_run_resumes_exactly(example, tmp_path, stateful):
    rule = jspn.optimizer(example.circuit, optax.adam(0.05)) if stateful else jspn.eg(example.circuit, 5.0)
    options = {"train": X[:500], "valid": X[500:600], "tol": 0, "batch_size": 200 if stateful else None}
    with pytest.warns(UserWarning, match="interrupted"):
        stopped = jspn.fit(rule, example.params, **options, checkpoint=tmp_path / "run", callback=interrupt_at(2))
    assert (stopped.reason, stopped.iterations) == ("interrupted", 2)
    assert jspn.load(tmp_path / "run").circuit == example.circuit
    seen = []
    resumed = jspn.fit(
        rule,
        example.params,
        **options,
        max_iter=4,
        checkpoint=tmp_path / "run",
        callback=lambda r: seen.append(r.iterations),
    )
    assert seen == [3, 4]
    assert_close(resumed.history.train, jspn.fit(rule, example.params, **options, max_iter=4).history.train, 0)
    with pytest.raises(jspn.FormatError, match="other rows"):
        jspn.fit(rule, example.params, **options | {"train": X[:9]}, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_bar_stays_out_of_logs(example, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    with contextlib.redirect_stderr(stream):
        jspn.fit(jspn.cccp(example.circuit), example.params, X)
    assert bool(stream.getvalue()) == is_terminal
