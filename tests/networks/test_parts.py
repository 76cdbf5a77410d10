"""What `marginalize` and `condition` make of a network is an ordinary model."""

import jax
import numpy as np
import pytest

import jspn
from tests.composition.enumeration import value
from tests.networks.random_networks import all_rows, bayesian, joint, markov
from tests.oracles import assert_close


def parts_of(model, factors, seed):
    """Each model of one variable, with the masses of its values."""
    mass = joint(factors, rows := all_rows(model.circuit))
    possible = np.random.default_rng(seed).choice(rows, p=mass / mass.sum())
    for kept, variable in enumerate(model.circuit.variables):
        yield jspn.marginalize(*model, kept), np.bincount(rows[:, kept], mass, variable.size)
        is_kept = np.arange(len(possible)) == kept
        slice_ = mass[((rows == possible) | is_kept).all(1)]
        yield jspn.condition(*model, np.where(is_kept, np.nan, possible)), slice_ / slice_.sum()


@pytest.mark.parametrize("make", [bayesian, markov])
def test_a_part_with_one_variable_has_its_masses_also_when_saved(make, tmp_path):
    for seed in range(12):
        for part, masses in parts_of(*make(seed, count=4, drop_zeros=seed % 3 > 0), seed):
            jspn.save(tmp_path / "part.jspn", *part)
            loaded = jspn.load(tmp_path / "part.jspn")
            assert loaded.circuit == part.circuit
            np.testing.assert_allclose(value(loaded, all_rows(part.circuit)), masses, rtol=1e-4)


@pytest.mark.parametrize(("make", "seed"), [(bayesian, 1), (markov, 4)])
def test_a_part_with_one_variable_answers_samples_and_trains(make, seed):
    for part, masses in parts_of(*make(seed, count=2), seed):
        rows, probs = all_rows(part.circuit), masses / masses.sum()
        assert_close(np.exp(jspn.log_prob(*part, rows)), probs)
        drawn = np.asarray(jspn.sample(*part, jax.random.key(0), 4000), int)
        assert_close(np.bincount(drawn[:, 0], minlength=len(rows)) / 4000, probs, 0.03)
        is_possible = probs > 0
        rule = jspn.sma(part.circuit, 2 / (1 + len(part.circuit.names)))  # the steps of all factors add up
        trained = jspn.fit(rule, part.params, rows[is_possible], max_iter=60, tol=1e-7).params
        assert_close(np.exp(jspn.log_prob(part.circuit, trained, rows)), is_possible / is_possible.sum(), 0.02)
