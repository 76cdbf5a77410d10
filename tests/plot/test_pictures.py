import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from scipy import stats

import jspn
from tests.oracles import assert_close, hidden_chain

AWKWARD = r"<b>$\oops{$"


@pytest.fixture(scope="module")
def walks():
    cases = [
        jspn.Product([jspn.Bernoulli(0, p), jspn.Gaussian(1, mean, 1.0), jspn.Poisson(2, 1 + mean)])
        for p, mean in [(0.9, 0.0), (0.1, 5.0)]
    ]
    pet = jspn.Variable(AWKWARD, labels=("cat", AWKWARD))
    return jspn.build(jspn.Sum(cases, [0.25, 0.75]), [pet, "length", "stops"])


def test_every_picture_draws_on_the_given_axes_and_keeps_names_as_text(walks):
    data = pd.DataFrame({AWKWARD: ["cat", AWKWARD, None], "length": [0.5, np.nan, 4.0], "stops": [0, 3, 9]})
    for draw in [
        lambda ax: jspn.plot.circuit(*walks, ax=ax),
        lambda ax: jspn.plot.induced_tree(*walks, next(jspn.induced_trees(*walks)), ax=ax),
        lambda ax: jspn.plot.marginals(*walks, data, ax=ax),
        *(lambda ax, index=index: jspn.plot.density(*walks, index, data, ax=ax) for index in range(3)),
        lambda ax: jspn.plot.convergence({AWKWARD: jspn.History(*np.ones((4, 3)))}, x="seconds", ax=ax),
        lambda ax: jspn.plot.images([[0, 1, np.nan, 1]], ax=ax),
        lambda ax: jspn.plot.circuit(*jspn.build(jspn.Bernoulli(0, 0.5)), ax=ax),
    ]:
        ax = Figure((2, 2)).subplots()
        assert draw(ax) is ax
        ax.figure.savefig(io.BytesIO())  # which raises at a bad formula


def test_a_density_is_the_conditional_density(walks):
    x, y = jspn.plot.density(*walks, "length", evidence=[1, np.nan, np.nan]).lines[0].get_data()
    assert_close(y, 0.75 * stats.norm.pdf(x) + 0.25 * stats.norm.pdf(x, 5))
    assert np.trapezoid(y, x) > 0.99
    x, y = jspn.plot.density(*walks, "stops").lines[0].get_data()
    assert_close(y, 0.25 * stats.poisson.pmf(x, 1) + 0.75 * stats.poisson.pmf(x, 6))


def test_frequencies_use_weights_and_pass_over_gaps(example):
    ax = jspn.plot.marginals(*example, jspn.Batch([[1, 0], [0, np.nan], [0, 1]], [2, 1, 1]))
    assert_close(ax.lines[0].get_ydata(), [1 / 2, 1 / 3])


def test_the_edges_of_the_tree_alone_are_highlighted(walks):
    ax = jspn.plot.induced_tree(*walks, next(jspn.induced_trees(*walks)))
    assert sorted(same_color(line.get_color(), "tab:red") for line in ax.lines) == [False] * 4 + [True] * 4


def test_a_large_circuit_is_a_summary_that_counts_every_node():
    model = jspn.build(hidden_chain(300, 2))
    ax = jspn.plot.induced_tree(*model, next(jspn.induced_trees(*model)))
    assert len(ax.patches) < 60
    assert sum(bar.get_width() for bar in ax.patches) == model.circuit.num_nodes
    assert ax.lines[0].get_xdata().sum() == 3 * 300


def test_images_keep_their_order_and_orientation():
    grid = jspn.plot.images(np.arange(24).reshape(2, 2, 6), (2, 3)).images[0].get_array()
    assert grid[4:6, 1:4].tolist() == [[12, 13, 14], [15, 16, 17]]


def test_mistakes_are_named(walks):
    with pytest.raises(jspn.DataError, match="give their shape"):
        jspn.plot.images(np.zeros((2, 6)))
    with pytest.raises(jspn.DataError, match="no variable 'width'"):
        jspn.plot.density(*walks, "width")
    with pytest.raises(jspn.DataError, match="one row of evidence, not 2"):
        jspn.plot.marginals(*walks, evidence=np.ones((2, 3)))


def test_displays_are_short_and_escaped(walks):
    assert "<b>" not in walks._repr_html_()
    assert "&lt;b&gt;" in walks._repr_html_()
    wide = jspn.chow_liu(np.eye(300))
    assert len(repr(wide)) < 200
    assert len(wide._repr_html_()) < 1500
    result = jspn.FitResult(wide.params, jspn.History(*np.ones((4, 500))), "max_iter", 7)
    assert "7 (kept)" in result._repr_html_()
    assert len(result._repr_html_()) + len(repr(result.history)) < 800


def test_an_adaptive_density_shows_a_spike_by_its_mass():
    rng = np.random.default_rng(0)
    rows = np.where(rng.random(2000) < 0.4, 1 / 3, rng.normal(size=2000))[:, None]
    data, model = (
        each.get_data() for each in jspn.plot.density(*jspn.chow_liu(rows, variables="adaptive"), 0, rows).patches
    )
    assert abs((data.values - model.values) * np.diff(model.edges)).max() < 0.01
    assert 0.4 < (model.values * np.diff(model.edges)).max() < 0.45


def test_an_edge_goes_round_a_node_in_its_way():
    near, far = jspn.Gaussian(1, 2.0, 1.0), jspn.Gaussian(1, 12.0, 3.0)
    wet = jspn.Product([jspn.Bernoulli(0, 0.9), near])
    dry = jspn.Product([jspn.Bernoulli(0, 0.1), jspn.Sum([near, far], [0.6, 0.4])])
    ax = jspn.plot.circuit(*jspn.build(jspn.Sum([wet, dry], [0.3, 0.7])))
    nodes = [text.get_position() for text in ax.texts if text.get_text() in "+×"]
    gaps = [
        abs(np.interp(y, line.get_ydata(), line.get_xdata()) - x)
        for line in ax.lines
        for x, y in nodes
        if min(line.get_ydata()) < y < max(line.get_ydata())
    ]
    assert min(gaps) > 0.25
