"""One series as a frame or a column, and the labels in frames."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jspn
from tests.oracles import assert_close

LEVEL = np.repeat(np.arange(6) % 2, 10)


def weather():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"wind": rng.normal(9 * LEVEL), "sky": np.where(LEVEL, "grey", "blue")})


def trained(train, num_states=2, **options):
    circuit, params = jspn.hmm(train, num_states, **options)
    return jspn.Model(circuit, jspn.fit(jspn.cccp(circuit, smoothing=0), params, train, max_iter=8).params)


def from_file(frame, folder):
    frame.to_csv(folder / "steps.csv", index=False)
    return jspn.read_table(folder / "steps.csv")


SERIES = {
    "frame": lambda frame, _: frame,
    "Polars": lambda frame, _: pl.DataFrame(frame.to_dict("list")),
    "table": from_file,
    "frame of one column": lambda frame, _: frame[["wind"]],
    "column": lambda frame, _: frame["wind"],
    "column with named steps": lambda frame, _: frame["wind"].rename(index=str),
    "Polars column": lambda frame, _: pl.Series(frame["wind"].tolist()),
    "vector": lambda frame, _: frame["wind"].to_numpy(),
    "matrix of one column": lambda frame, _: frame[["wind"]].to_numpy(),
    "list": lambda frame, _: frame["wind"].tolist(),
}


@pytest.mark.parametrize("form", SERIES)
def test_a_frame_or_a_column_is_one_series(form, tmp_path):
    series = SERIES[form](weather(), tmp_path)
    model = trained(series)
    stays = np.diag(jspn.get_params(*model, "transition")["weights"])
    assert_close(np.sort(stays), [27 / 30, 27 / 29], 1e-3)
    path = np.asarray(jspn.hidden_states(*model, series))
    assert np.array_equal(path == path[0], LEVEL == 0)

    shorter, follow = SERIES[form](weather()[:15], tmp_path), jspn.hmm_filter(*model)
    state, _ = jax.lax.scan(lambda own, step: (follow.update(own, step), None), follow.init(), follow.encode(shorter))
    for given in shorter, [shorter]:
        assert_close(np.ravel(jspn.log_prob(*model, given)), [state.log_prob], 1e-4)
    with pytest.raises(jspn.DataError, match="has 120 steps, but the circuit has 60"):
        jspn.log_prob(*model, SERIES[form](pd.concat([weather()] * 2, ignore_index=True), tmp_path))


def test_a_column_of_categories_is_one_series():
    sky = weather()["sky"][:15].astype("category")
    assert_close(jspn.log_prob(*trained(sky, 1), sky), 10 * np.log(2 / 3) + 5 * np.log(1 / 3))


def test_a_list_of_columns_is_a_list_of_sequences():
    wind = weather()["wind"].to_numpy()
    circuit, params = jspn.hmm([wind[:25], wind[25:]], 2)
    rule = jspn.cccp(circuit)
    expected = rule.update(params, [wind[:25], wind[25:]]).log_weights
    for shaped in pd.DataFrame, pd.Series, np.vstack:
        assert_close(rule.update(params, [shaped(wind[:25]), shaped(wind[25:])]).log_weights, expected)


@pytest.mark.parametrize(
    ("train", "remedy"),
    [
        (pd.DataFrame(np.eye(3)), r"pass \[frame\].*to_numpy"),
        (pd.DataFrame(np.eye(3), columns=["t1", "t2", "t10"]), r"pass \[frame\].*to_numpy"),
        ([[0.5], [1.5], [0.7]], r"pass \[x\].*length=1"),
        (weather()["sky"], r"pass \[column\].*list\(column\)"),
        (["a text", None, "another"], r"missing.*leave those out.*pass \[x\]"),
        (pd.Series([np.nan, "a text", "another"]), r"missing.*leave those out.*pass \[x\]"),
        ([b"a text", b"another"], "decode each.*make each a list"),
        (weather().assign(day=pd.date_range("2020-01-01", periods=60)), "channel 'day' holds dates"),
        (weather().assign(day=pd.date_range("2020-01-01", periods=60).astype(str)), "channel 'day' holds dates"),
    ],
)
def test_what_has_two_readings_is_refused_with_both(train, remedy):
    with pytest.raises(jspn.DataError, match=remedy):
        jspn.hmm(train, 2)


@pytest.mark.parametrize("num_others", range(6))
def test_other_columns_are_passed_over_however_many_they_are(num_others):
    """With four others, the frame is as wide as the circuit."""
    steps = pd.DataFrame({"x": [0.5, -1.0, 2.0], "y": [3.5, 4.0, 2.5], "day": pd.date_range("2020-01-01", periods=3)})
    circuit, params = jspn.hmm(steps, 1, variables={"day": "ignore"})
    params = jspn.set_params(circuit, params, "emission", mean=np.array([[0.0, 3.0]]), std=1.0)
    wider = steps[["y", "x"]].assign(**{f"note {index}": "text" for index in range(num_others)})
    expected = stats.norm.logpdf(steps[["x", "y"]], [0, 3]).sum()
    assert_close(jspn.log_prob(circuit, params, wider), expected)
    assert_close(jspn.objective(circuit, params, [wider, wider]), expected)
    means = jspn.get_params(circuit, jspn.cccp(circuit).update(params, [wider]), "emission")["mean"]
    assert_close(means, [steps[["x", "y"]].mean()])
    with pytest.raises(jspn.DataError, match="needs one column 'x'"):
        jspn.log_prob(circuit, params, wider.rename(columns={"x": "z"}))


def test_a_step_by_name_may_lack_channels_or_have_other_cells():
    model = jspn.hmm(weather()[8:12], 2)
    follow = jspn.hmm_filter(*model)
    whole, part = jspn.log_prob(*model, [[[0.5, "blue"]], [[0.5, None]]])

    def log_prob(step):
        return follow.update(follow.init(), step).log_prob

    assert_close(log_prob(pd.Series({"note": "calm", "sky": "blue", "wind": 0.5})), whole)
    assert_close(log_prob(next(pd.DataFrame({"sky": ["blue"], "wind": [0.5]}).itertuples())), whole)
    assert_close([own({"wind": jax.numpy.float32(0.5)}) for own in (log_prob, jax.jit(log_prob))], [part] * 2)
    with pytest.raises(jspn.DataError, match="no channel 'skye'"):
        log_prob({"wind": 0.5, "skye": "blue"})


def test_decoded_samples_are_whole_sequences():
    model = jspn.hmm(weather()[8:12], 2)
    drawn = jspn.sample(*model, jax.random.key(0), 5)
    assert_close(jspn.log_prob(*model, jspn.decode(model.circuit, drawn)), jspn.log_prob(*model, drawn), 1e-4)


@pytest.mark.parametrize(
    ("cells", "declared"),
    [
        (list("31113"), None),
        ([1, 0, 0, -1, 0], "categorical"),
        ([1, 0.5, 0.5, 0, 0.5], "categorical"),
        ([1, -1, -1, 1, -1], "categorical"),
        ([1, 2, 2, 0, 2], jspn.Variable(None, "categorical", labels=(2, 0, 1))),
        (pd.Categorical([1, 0, 0, -1, 0]), None),
    ],
)
def test_the_numbers_in_a_frame_are_labels(cells, declared, tmp_path):
    frame = pd.DataFrame({"move": cells})
    jspn.save(tmp_path / "model", *trained(frame, 1, variables=declared))
    model, expected = jspn.load(tmp_path / "model"), np.log(np.mean(frame["move"] == cells[0]))
    query = pd.DataFrame({"move": [int(cells[0])]})
    for form in query, [query], query["move"], [query["move"]], query.astype(float), from_file(query, tmp_path):
        assert_close(np.ravel(jspn.log_prob(*model, form)), [expected])
    follow = jspn.hmm_filter(*model)
    for step in {"move": int(cells[0])}, query.iloc[0], follow.encode(query):
        assert_close(follow.update(follow.init(), step).log_prob, expected)
    with pytest.raises(jspn.DataError, match="row 1, column 1: the label 7 was not seen"):
        jspn.log_prob(*model, [query, pd.DataFrame({"move": [int(cells[0]), 7]})])


@pytest.mark.parametrize("grid", [1, 5])
def test_whole_readings_are_real(grid):
    rng = np.random.default_rng(0)
    level = np.tile(LEVEL, (5, 1))
    means = jspn.get_params(*trained(grid * rng.normal(900 + 300 * level, 30).round()), "emission")["mean"]
    assert_close(np.sort(means) / grid / [900, 1200], [1, 1], 0.01)
    walks = abs(rng.normal(0, 30, (5, 80)).cumsum(1)).round()
    assert jspn.hmm(walks, 2).circuit.variables[0].kind == "real"


def test_symbols_with_a_long_tail_do_not_pass_for_a_smooth_series():
    for rng in map(np.random.default_rng, range(40)):
        words = np.minimum(rng.zipf(1.3, (50, 10)), 999)
        assert jspn.hmm(words, 1, length=2).circuit.variables[0].size == 1000


def test_large_codes_stay_symbols_or_are_refused():
    rng = np.random.default_rng(0)
    words = np.minimum(rng.zipf(1.3, (50, 30)), 2000) - 1
    characters = [list(b"a character's code is a symbol, though all of them lie far from zero " * 4)]
    for symbols in words, characters, rng.choice([100, 200, 300], (4, 30)):
        assert jspn.hmm(symbols, 2).circuit.variables[0].kind == "categorical"
    with pytest.raises(jspn.DataError, match='variables="real".*variables=3000'):
        jspn.hmm(words + 1000, 2)
    with pytest.raises(jspn.DataError, match="could be readings or symbols"):
        jspn.hmm(rng.normal(900, 40, 30).round(), 2)
