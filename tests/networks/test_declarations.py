"""A network's values and tables, from rows and from pandas."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jspn
from tests.oracles import assert_close

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("values", [(1, 2, 3), (0, 2, 7), (4,), (-1, 0, 1), (0.5, 1.5), (0, 1, 2)])
def test_a_column_has_only_the_states_that_it_shows(values):
    frame = pd.DataFrame({"level": values * 3})
    circuit, start = jspn.bayesian_network({"level": []}, train=frame)
    assert circuit.variables[0].size == len(values)
    params = jspn.cccp(circuit, smoothing=5).update(start, frame)
    assert_close(np.exp(jspn.log_prob(circuit, params, frame)), np.full(len(frame), 1 / len(values)))


def test_a_code_that_an_array_lacks_gets_no_probability_unless_it_is_declared():
    rows = np.array([[1], [3]])
    for variables, expected in (None, [0, 0.5, 0, 0.5]), (4, [1 / 6, 2 / 6, 1 / 6, 2 / 6]):
        circuit, start = jspn.bayesian_network({"level": []}, train=rows, variables=variables)
        assert_close(jspn.marginals(circuit, jspn.cccp(circuit, smoothing=1).update(start, rows))[0], expected)


def test_an_array_holds_codes_or_truths():
    assert np.all(jspn.marginals(*jspn.bayesian_network({"flag": []}, train=np.ones((3, 1), bool))) > 0)
    with pytest.raises(jspn.DataError, match="row 1, column 'dose': 0.5 is no code"):
        jspn.bayesian_network({"dose": []}, train=[[1], [0.5]])


def test_a_stray_spelling_is_no_state_but_common_ones_are():
    frame = pd.DataFrame({"town": ["Leeds"] * 59 + ["LEEDS"] + ["York"] * 30, "gene": ["AA", "Aa", "aa"] * 30})
    with pytest.warns(UserWarning, match="'LEEDS' is taken for 'Leeds'"):
        model = jspn.bayesian_network({"town": [], "gene": []}, train=frame)
    assert [each.labels for each in model.circuit.variables] == [("Leeds", "York"), ("AA", "Aa", "aa")]
    assert_close(jspn.get_params(*model, "town")["probs"], [2 / 3, 1 / 3], 0.01)


def test_a_type_or_a_table_may_vouch_for_more_values():
    frame = pd.DataFrame({"flag": True, "kind": pd.Categorical(["b"], ["a", "b"]), "code": 2, "Word": ["x"]})
    parents = {name: [] for name in ("flag", "kind", "code", "word")}
    circuit, _ = jspn.bayesian_network(parents, {"code": [0.25] * 4}, train=frame)
    assert [(each.size, each.labels) for each in circuit.variables] == [
        (2, None),
        (2, ("a", "b")),
        (4, None),
        (1, ("x",)),
    ]


MEASUREMENTS = {
    "reals": RNG.normal(size=12),
    "rounded": RNG.normal(size=5000).round(1),
    "wages": RNG.integers(20_000, 90_000, 25),
    "grams": RNG.integers(200, 400, 5000),
    "amounts": [f"${cents / 100:.2f}" for cents in range(100, 200)],
    "dates": pd.date_range("2020-01-01", periods=50).repeat(5),
    "identifiers": [f"case {number}" for number in range(50)],
}


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_measurements_are_no_states_unless_the_user_says_so(name):
    frame = pd.DataFrame({name: MEASUREMENTS[name]})
    with pytest.raises(jspn.DataError, match=f"column '{name}' has .* different values.*pandas.cut"):
        jspn.bayesian_network({name: []}, train=frame)
    circuit, _ = jspn.bayesian_network({name: []}, train=frame.astype("category"))
    assert circuit.variables[0].size == frame[name].nunique()


STATES = {"soil": ["sand", "clay", "loam"], "rain": [20, 10], "crop": ["poor", "good"]}
PARENTS = {"soil": [], "rain": [], "crop": ["soil", "rain"]}
CROP = RNG.dirichlet([1, 1], (3, 2))
SERIES = pd.Series(CROP.ravel(), pd.MultiIndex.from_tuples(itertools.product(*STATES.values()), names=list(STATES)))
SPELLINGS = {
    "shuffled": SERIES.sample(frac=1, random_state=0),
    "levels in another order": SERIES.reorder_levels(["crop", "soil", "rain"]).sort_index(),
    "levels without names": SERIES.sort_index().rename_axis([None] * 3),
    "child in the columns": SERIES.unstack("crop"),
    "parents in the columns": SERIES.unstack(["rain", "soil"]),
    "long": SERIES.sort_index().rename("p").reset_index(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_in_pandas_is_read_by_its_labels(spelling):
    table = SPELLINGS[spelling]
    circuit, params = jspn.bayesian_network(PARENTS, variables=STATES)
    for model, name in [
        (jspn.bayesian_network(PARENTS, {"crop": table}, variables=STATES), "crop"),
        (jspn.markov_network([(list(STATES), table)], variables=STATES), "factor/0"),
        ((circuit, jspn.set_params(circuit, params, "crop", probs=table)), "crop"),
    ]:
        assert_close(jspn.get_params(*model, name)["probs"], CROP)
    undeclared = jspn.markov_network([(list(STATES), table)])
    assert_close(np.exp(jspn.log_value(*undeclared, SERIES.index.to_frame())), CROP.ravel())


def test_frequencies_from_pandas_may_leave_out_their_zeros():
    frame = pd.DataFrame({"a": [1, 1, 1, 0], "b": ["y", "y", "x", "z"]})
    prior = frame.a.value_counts(normalize=True)
    for child in frame.groupby("a").b.value_counts(normalize=True), pd.crosstab(frame.a, frame.b, normalize="index"):
        model = jspn.bayesian_network({"a": [], "b": ["a"]}, {"a": prior, "b": child})
        assert_close(np.exp(jspn.log_value(*model, frame)), [0.5, 0.5, 0.25, 0.25])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SERIES.rename({"loam": "peat"}), "has the label 'peat' where 'soil' has 'sand'"),
        (SERIES.iloc[1:], r"no entry for \('sand', 20, 'poor'\)"),
        (pd.concat([SERIES, SERIES.iloc[:1]]), "two entries with the same labels"),
        (SERIES["sand"], "a level of labels for each of"),
        (SERIES.rename_axis(["soil", "soil", "crop"]), "has another for 'soil'"),
        ([SERIES[soil] for soil in STATES["soil"]], "a list of labelled parts"),
    ],
)
def test_labels_that_do_not_fit_are_refused(table, message):
    with pytest.raises(jspn.StructureError, match=message):
        jspn.bayesian_network(PARENTS, {"crop": table}, variables=STATES)


def test_set_params_reads_the_labels_of_a_leaf_and_refuses_those_that_it_cannot_place():
    colour = jspn.Variable("colour", "categorical", labels=("red", "green", "blue"))
    circuit, params = jspn.build(jspn.named("leaf", jspn.Categorical(0, [1, 1, 1])), variables=[colour])
    changed = jspn.set_params(circuit, params, "leaf", probs=pd.Series({"blue": 0.7, "red": 0.3}))
    assert_close(jspn.marginals(circuit, changed)[0], [0.3, 0, 0.7])
    mixed = jspn.mixture([jspn.bayesian_network(PARENTS, variables=STATES)] * 2)
    with pytest.raises(jspn.StructureError, match="does not record its variables"):
        jspn.set_params(*mixed, "0/crop", probs=SERIES)


def test_a_table_in_a_dict_is_refused_with_the_remedy():
    with pytest.raises(jspn.StructureError, match="the table of 'rain' is a dict.*pandas.Series"):
        jspn.bayesian_network({"rain": []}, {"rain": {"no": 0.8, "yes": 0.2}})
