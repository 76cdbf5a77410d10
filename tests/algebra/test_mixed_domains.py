"""A mixture of models with different bins, kinds and labels is their average, as each model itself gives it."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.runtime.programs import program_of
from jspn.variables.bins import Bins
from tests.oracles import assert_close

NAN, WEIGHTS, DAY = np.nan, np.array([0.3, 0.7]), 86400
IN_TAILS = 0.05  # the most that a log-density is off beyond the range of a model


def learned(draw, seed, variables="adaptive", learner=jspn.learn_spn, count=200):
    """A model of a coin, and of numbers that depend on it."""
    rng = np.random.default_rng(seed)
    coin = rng.integers(2, size=count)
    return learner(np.column_stack([coin, draw(rng, coin)]), variables={0: 2, 1: variables})


def prices(decimals, centre=3):
    return lambda rng, coin: rng.lognormal(centre + coin, 1).round(decimals)


def refunds(size):
    return lambda rng, coin: np.where(rng.random(len(coin)) < 0.3 + 0.3 * coin, 0, size * rng.lognormal(size=len(coin)))


def counts(rate, step=1, start=0):
    return lambda rng, coin: start + step * rng.poisson(rate * (1 + coin))


def flat(decimals):
    return lambda rng, coin: rng.uniform(100 * coin, 900).round(decimals)


def around(start, step):
    """Every point near a start, and some very far from it."""
    far = np.geomspace(1, 1e9, 300).round()
    return start + step * np.concatenate([np.arange(-300, 1500), far, -far])


# Two models, and the values at which to compare them.
PAIRS = {
    "cents": lambda: ([learned(prices(2), seed) for seed in (0, 1)], np.r_[around(0, 0.01), around(0, 0.37)]),
    "ranges apart": lambda: ([learned(prices(2), 0), learned(prices(2, 8), 1, learner=jspn.chow_liu)], around(0, 7.31)),
    "no grid, and a spike": lambda: ([learned(refunds(1), 0), learned(refunds(30), 1)], around(0, 0.0137)),
    "few values and many": lambda: ([learned(counts(1), 0), learned(counts(40, start=-45), 1)], around(0, 1)),
    "dates": lambda: ([learned(counts(k, DAY, 20000 * DAY), k) for k in (30, 90)], around(20000 * DAY, DAY)),
    "different decimals": lambda: ([learned(flat(1), 0), learned(flat(2), 1)], np.arange(-999, 19999) / 20),
    "a table": lambda: ([learned(counts(9), 0), learned(counts(3), 1, 40)], np.arange(40)),
    "Poissons": lambda: ([learned(counts(20), 0, "count"), learned(counts(9), 1)], abs(around(0, 1))),
    "Gaussians": lambda: (
        [learned(prices(2), 0), learned(prices(2), 1, "real")],
        around(0, 0.37)[abs(around(0, 1)) < 1e7],
    ),
}


@pytest.fixture(scope="module", params=PAIRS)
def pair(request):
    models, values = PAIRS[request.param]()
    return models, jspn.mixture(models, WEIGHTS), np.column_stack([np.arange(len(values)) % 2, values])


def log_average(query, models, *arguments):
    return np.logaddexp(
        *(np.log(w) + np.asarray(query(*m, *arguments), float) for w, m in zip(WEIGHTS, models, strict=True))
    )


def test_log_prob_is_the_average(pair):
    models, both, rows = pair
    error = abs(jspn.log_prob(*both, rows) - log_average(jspn.log_prob, models, rows))
    all_bins = [bins for model in models for bins in model.circuit.schema.codebooks.values()]
    is_inside = np.all([(bins.low <= rows[:, 1]) & (rows[:, 1] <= bins.high) for bins in all_bins], axis=0)
    assert error[is_inside].max() < 1e-3 and error.max() < IN_TAILS
    assert abs(jspn.log_partition(*both)) < 1e-5


def test_moments_events_and_samples_are_the_average(pair):
    models, both, _ = pair
    means, variances = (np.array([query(*model)[1] for model in models], float) for query in (jspn.mean, jspn.variance))
    mean = WEIGHTS @ means
    variance = WEIGHTS @ (variances + (means - mean) ** 2)
    assert abs(jspn.mean(*both)[1] - mean) < 1e-3 * np.sqrt(variance)
    assert_close(jspn.variance(*both)[1] / variance, 1, 1e-3)
    drawn = jspn.sample(*both, jax.random.key(0), 4000)[:, 1]
    for bound in jspn.quantile(*models[0], 0.3)[1], jspn.quantile(*models[1], 0.9)[1]:
        event = {1: jspn.Interval(high=bound)}
        expected = np.exp(log_average(jspn.event_log_prob, models, event))
        assert abs(np.exp(jspn.event_log_prob(*both, event)) - expected) < 1e-3
        assert abs((drawn <= bound).mean() - expected) < 0.03


def test_it_is_saved_whole(pair, tmp_path):
    _, both, rows = pair
    jspn.save(tmp_path / "both.jspn", *both)
    for read in jspn.load(tmp_path / "both.jspn"), pickle.loads(pickle.dumps(both)):
        assert read.circuit == both.circuit
        np.testing.assert_array_equal(jspn.log_prob(*read, rows), jspn.log_prob(*both, rows))


def test_samples_keep_their_grid_and_their_spikes():
    cents, spiked = (
        jspn.sample(*jspn.mixture(PAIRS[name]()[0]), jax.random.key(0), 2000)[:, 1]
        for name in ("cents", "no grid, and a spike")
    )
    assert (cents == cents.round(2)).all() and cents.min() > 0
    assert (spiked == 0).mean() > 0.4 and not ((spiked != 0) & (spiked < 1e-4)).any()


def test_a_mixture_can_be_mixed_again():
    models, rows = [learned(prices(2), seed) for seed in range(3)], np.column_stack([np.ones(2400), around(0, 0.37)])
    stepwise, at_once = jspn.mixture([jspn.mixture(models[:2]), models[2]], [2, 1]), jspn.mixture(models)
    expected = np.logaddexp.reduce([jspn.log_prob(*model, rows) for model in models]) - np.log(3)
    assert abs(jspn.log_prob(*at_once, rows) - expected).max() < IN_TAILS
    assert abs(jspn.log_prob(*stepwise, rows) - expected).max() < 2 * IN_TAILS
    assert stepwise.circuit.variables[1].bins.size < 1.5 * at_once.circuit.variables[1].bins.size


def test_a_value_that_is_listed_twice_has_the_two_nearest_pieces():
    bins = Bins((-1, -1e-7, 1e-8, 1), (1e-5, 0.1, 0.4, 0.5 - 2e-5, 1e-5), (0,) * 5, (0, 0), 1)
    assert np.isnan(bins.pieces.atom).sum() == 3 and bins.pieces.atom[2] == 0


@pytest.mark.parametrize(
    ("first", "second", "kind", "cause"),
    [
        (counts(30, 5), counts(30), "adaptive", "different grids, steps of 1 from 0 and steps of 5 from 0"),
        (prices(0), prices(2), "adaptive", "different grids"),
        (counts(2, 0.5), flat(2), "adaptive", "different grids"),
        (counts(30, 5), prices(2), "real", "probabilities in steps of 5, and another has a density"),
    ],
)
def test_what_one_column_cannot_hold_is_refused(first, second, kind, cause):
    with pytest.raises(jspn.StructureError, match=f"disagree on column 1: .*{cause}"):
        jspn.mixture([learned(first, 0), learned(second, 1, kind)])


@pytest.mark.parametrize("learner", [jspn.learn_spn, jspn.chow_liu])
@pytest.mark.parametrize("pets", [["cat", "dog", "eel", "ant"], [7, 1, 0, 50], list(pd.interval_range(0, 4))])
def test_labels_are_matched_by_name(learner, pets):
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame({"pet": pd.Categorical([pets[k] for k in own]), "paid": (own + rng.integers(2, size=60)) // 2 % 2})
        for own in (rng.integers(3, size=60), rng.integers(1, 4, size=60))
    ]
    models = list(map(learner, tables))
    both = jspn.mixture(models, WEIGHTS)
    for pet in pets:
        row = {"pet": pet, "paid": 1}
        own = [np.exp(jspn.log_prob(*m, row)) if pet in set(t.pet) else 0 for m, t in zip(models, tables, strict=True)]
        assert_close(np.exp(jspn.log_prob(*both, row)), WEIGHTS @ own)
    assert set(jspn.decode(both.circuit, jspn.sample(*both, jax.random.key(0), 200)).pet) == set(pets)
    fitted = jspn.mixture(models, valid=pd.concat([tables[0]] * 3 + [tables[1]]))
    assert_close(
        np.exp(jspn.log_prob(*fitted, {"pet": pets[0]}) - jspn.log_prob(*models[0], {"pet": pets[0]})), 0.75, 0.1
    )


def test_sequences_with_different_letters_keep_their_names_and_ties():
    models = [jspn.hmm(["abba", "baab"], 2), jspn.hmm(["cbbc", "bccb"], 2)]
    both = jspn.mixture(models, WEIGHTS)
    assert_close(jspn.log_prob(*both, "bbbb"), log_average(jspn.log_prob, models, "bbbb"))
    emission = jspn.get_params(*models[1], "emission")["probs"]
    assert_close(jspn.get_params(*both, "1/emission")["probs"], np.pad(emission, ((0, 0), (1, 0))))


def test_networks_with_their_states_in_another_order():
    tables = {"rain": [0.2, 0.8], "wet": [[0.9, 0.1], [0.3, 0.7]]}
    models = [
        jspn.bayesian_network({"rain": [], "wet": ["rain"]}, tables, variables={"rain": states, "wet": 2})
        for states in (["yes", "no"], ["no", "yes"])
    ]
    both = jspn.mixture(models, WEIGHTS)
    assert_close(np.exp(jspn.log_prob(*both, {"rain": "yes", "wet": 1})), WEIGHTS @ [0.2 * 0.1, 0.8 * 0.7])
    assert_close(jspn.get_params(*both, "1/wet")["probs"], tables["wet"])


def test_sequences_with_different_bins_keep_their_ties():
    series = [np.random.default_rng(seed).poisson(20 + 9 * seed, (20, 4)) for seed in (0, 1)]
    models = [jspn.hmm(each, 2, variables="adaptive") for each in series]
    both = jspn.mixture(models, WEIGHTS)
    assert_close(jspn.log_prob(*both, series[0]), log_average(jspn.log_prob, models, series[0]), 0.01)
    emission = jspn.get_params(*models[1], "emission")["probs"]
    assert_close(jspn.get_params(*both, "1/emission")["weights"], emission)


def test_training_a_mixture_does_not_fill_its_tails():
    both = jspn.mixture([learned(prices(2), seed) for seed in (0, 1)])
    rows = jspn.sample(*both, jax.random.key(0), 400)
    params = jspn.fit(jspn.cccp(both.circuit), both.params, rows, max_iter=2).params
    assert np.exp(jspn.event_log_prob(both.circuit, params, {1: jspn.Interval(high=0)})) < 1e-3


def test_a_mixture_of_many_columns_stays_within_the_kernels_reach():
    rows = np.random.default_rng(0).lognormal(size=(1500, 8))
    models = [jspn.learn_spn(rows[part::3], variables="adaptive") for part in range(3)]
    both = jspn.mixture(models)
    assert program_of(both.circuit, False).has_compact_columns
    expected = np.logaddexp.reduce([jspn.log_prob(*model, rows[:50]) for model in models]) - np.log(3)
    assert abs(jspn.log_prob(*both, rows[:50]) - expected).max() < IN_TAILS


def test_an_export_has_one_histogram_for_each_leaf_of_the_models(tmp_path):
    models, rows = [learned(prices(2), seed) for seed in (0, 1)], [[0, 9.5], [1, 70.25]]
    jspn.export(tmp_path / "both.eq", *jspn.mixture(models, WEIGHTS))
    read = jspn.load(tmp_path / "both.eq")
    assert read.circuit.num_leaves == sum(model.circuit.num_leaves for model in models)
    assert_close(jspn.log_prob(*read, rows), log_average(jspn.log_prob, models, rows), 1e-4)
