"""A checkpoint resumes the run that saved it, and no other."""

import numpy as np
import optax
import pytest

import jspn
from jspn.learning.fit import checkpoints, rehearsal
from tests.oracles import assert_close

X = np.random.default_rng(0).random((60, 2)) < [0.8, 0.3]
COINS = [jspn.Product([jspn.Bernoulli(0, p), jspn.Bernoulli(1, p)]) for p in (0.7, 0.2)]
CIRCUIT, START = jspn.build(jspn.named("gate", jspn.Sum(COINS)))


def stepwise(step_size):
    return jspn.stochastic(jspn.cccp(CIRCUIT), step_size)


def optimizer(transformation, **options):
    return jspn.optimizer(CIRCUIT, transformation, **options)


def run(path, rule, **options):
    return jspn.fit(rule, START, **{"train": X, "max_iter": 3, "tol": 0, "devices": ()} | options, checkpoint=path)


# Each has a rule with the options of `fit`, and then others that differ from it in one thing.
RUNS = {
    "rule": lambda: [
        (jspn.cccp(CIRCUIT), {}),
        (jspn.cccp(CIRCUIT, 0.1), {}),
        (jspn.cccp(CIRCUIT, frozen="gate"), {}),
        (jspn.sma(CIRCUIT), {}),
        (jspn.cccp(CIRCUIT, 1e-3), {"train": X[:, ::-1]}),  # the start scores these rows alike
    ],
    "line search": lambda: [(jspn.eg(CIRCUIT, 0.1), {}), (jspn.eg(CIRCUIT, 0.11), {}), (jspn.pgd(CIRCUIT, 0.1), {})],
    "mini-batches": lambda: [
        (stepwise(0.3), {"batch_size": 20}),
        (stepwise(0.3), {"batch_size": 30}),
        (stepwise(0.3), {"batch_size": 20, "seed": 1}),
        (stepwise(optax.piecewise_constant_schedule(0.3, {5: 0.5})), {"batch_size": 20}),
    ],
    "optax": lambda: [(optimizer(optax.adam(0.1)), {}), (optimizer(optax.adam(0.1, b1=0.5)), {})],
}


@pytest.mark.parametrize("name", RUNS)
def test_only_the_same_settings_resume(name, tmp_path):
    (rule, options), *others = RUNS[name]()
    run(tmp_path / "run", rule, **options)
    saved = (tmp_path / "run").read_bytes()
    for other_rule, other_options in others:
        with pytest.raises(jspn.FormatError, match="other rows"):
            run(tmp_path / "run", other_rule, **other_options)
    assert (tmp_path / "run").read_bytes() == saved
    resumed, whole = (run(path, RUNS[name]()[0][0], **options, max_iter=5) for path in (tmp_path / "run", None))
    assert_close(resumed.params.log_weights, whole.params.log_weights, 0)


@pytest.mark.parametrize("options", [{"max_iter": 2}, {"max_iter": 8, "tol": 0.1}])
def test_a_run_is_not_returned_for_settings_that_stop_sooner(tmp_path, options):
    run(tmp_path / "run", jspn.cccp(CIRCUIT), max_iter=8)
    with pytest.raises(jspn.FormatError, match="has 8 iterations, but these settings stop after 2"):
        run(tmp_path / "run", jspn.cccp(CIRCUIT), **options)
    assert run(tmp_path / "run", jspn.cccp(CIRCUIT), max_iter=0).iterations == 8


@pytest.mark.slow
def test_a_run_resumes_on_another_back_end_though_adam_magnifies_rounding(native, tmp_path, monkeypatch):
    """At the optimum the gradient is 0 but for rounding, and Adam steps by its sign."""
    rows = np.random.default_rng(0).integers(2, size=(100, 5)).astype(float)
    circuit, start = jspn.chow_liu(rows, smoothing=0)
    disturbed, disturb = [], rehearsal._disturbed
    monkeypatch.setattr(rehearsal, "_disturbed", lambda *arguments: disturbed.append(1) or disturb(*arguments))

    def trained(max_iter):
        adam = jspn.optimizer(circuit, optax.adam(0.1))
        return jspn.fit(adam, start, rows, max_iter=max_iter, tol=0, devices=(), checkpoint=tmp_path / "run")

    trained(2)
    jspn.set_backend("xla")
    try:
        assert trained(3).iterations == 3 and disturbed
    finally:
        jspn.set_backend(None)


def test_a_newer_checkpoint_is_refused_and_still_loads(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checkpoints, "VERSION", checkpoints.VERSION + 1)
        result = run(tmp_path / "run", jspn.cccp(CIRCUIT))
    with pytest.raises(jspn.FormatError, match=f"version {checkpoints.VERSION + 1}, from a newer jspn"):
        run(tmp_path / "run", jspn.cccp(CIRCUIT))
    assert_close(jspn.load(tmp_path / "run").params.log_weights, result.params.log_weights, 0)


def test_a_checkpoint_costs_a_rule_only_the_step_after_its_last(tmp_path):
    searched, steps = jspn.sma(CIRCUIT), []
    counting = jspn.make_rule(CIRCUIT, lambda *arguments: steps.append(1) or searched.apply(*arguments))
    assert run(tmp_path / "run", counting).iterations == 3
    assert len(steps) == 4
