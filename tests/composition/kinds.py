"""A tiny model of each kind, and each kind of evidence for it. A new kind of either is one more entry."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jspn
from jspn import Bernoulli, Binomial, Categorical, Gaussian, Indicator, Product, Sum, named
from jspn.variables.relations import Balance, Order, Rounding

NAN, MOMENT = np.nan, 1.7e9
SYMBOLS = np.random.default_rng(0).integers(3, size=(30, 3))
NO_TWO_ONES = [[0, 1, 0], [0, -1, 0]], [0, 1]
BIT, THREE = range(2), range(3)


def plain():
    """With a dense block, a sum under a sum, zeros, a parametric leaf, and weights that are not normalised."""
    cases = [Product([Categorical(0, [1, k, 0]), Bernoulli(1, k / 4)]) for k in (1, 3)]
    cases.append(Product([Indicator(0, 2), Sum([Bernoulli(1, 0.1), Indicator(1, 1)], [2, 1])]))
    block = [Sum(cases, weights) for weights in ([1, 2, 0], [3, 1, 1])]
    return jspn.build(
        named(
            "top", Sum([Product([each, Binomial(2, 1, p)]) for each, p in zip(block, (0.2, 0.7), strict=True)], [1, 2])
        )
    )


def real():
    """With a real column that needs its offset."""
    cases = [
        Product([Categorical(0, [0.2, k / 4, 0.8 - k / 4]), Bernoulli(1, 1 - k / 5), Gaussian(2, MOMENT + k, k / 2)])
        for k in (1, 2)
    ]
    return jspn.build(named("cluster", Sum(cases, [0.4, 0.6])))


def tied():
    def case(k):
        return Product(
            [*(named(f"count/{k}", Binomial(v, 2, k / 3)) for v in (0, 1)), named("coin", Bernoulli(2, 0.3))]
        )

    return jspn.build(named("cluster", Sum([case(1), case(2)], [0.3, 0.7])))


def hmm(seed=0, **options):
    return jspn.hmm(SYMBOLS, 2, seed=seed, **options)


def adaptive():
    ages = np.random.default_rng(0).binomial(20, 0.3 + 0.15 * SYMBOLS[:, 0]) - 5
    rows = np.column_stack([SYMBOLS[:, 0], SYMBOLS[:, 1] % 2, ages])
    return jspn.hclt(rows, 2, variables={0: 3, 1: 2, 2: "adaptive"})


def mixed_domains():
    """A mixture of models whose bins differ, and of which one has a table in the place of the adaptive column."""
    table = jspn.learn_spn(np.column_stack([SYMBOLS[:, 0], SYMBOLS[:, 1] % 2, SYMBOLS[:, 2]]))
    return jspn.mixture([adaptive(), table])


def related():
    """The second label is a function of the first."""
    rows = np.column_stack([SYMBOLS[:, 0], SYMBOLS[:, 0] == 1, SYMBOLS[:, 2] % 2])
    return jspn.hclt(rows, 2, variables={0: 3, 1: 2, 2: 2}, relations=["1 = f(0)"])


def ordered():
    """With the loose order that the second variable is at most the first. Only samples keep it."""
    circuit, params = hmm()
    first, *others = circuit.variables
    order = Order(Balance(("0",), ("1",)), Rounding(0, 0.0))
    return jspn.Model(replace(circuit, variables=(replace(first, orders=(order,)), *others)), params)


def constrained(**options):
    return jspn.multiply(hmm(**options), jspn.automaton(*NO_TWO_ONES, 3))


def loaded():
    """The SDD of a or (b and c), on a vtree whose ids are not its positions."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "rule.vtree").write_text("vtree 5\nL 0 1\nL 1 2\nL 2 3\nI 3 1 2\nI 4 0 3\n")
        lines = "L 1 0 1\nT 2\nL 3 0 -1\nL 5 2 2\nL 6 4 3\nL 7 2 -2\nF 8\nD 4 3 2 5 6 7 8\nD 0 1 2 1 2 3 4\n"
        Path(name, "rule.sdd").write_text(f"sdd 9\n{lines}")
        return jspn.load(Path(name, "rule.sdd"))


def bayesian_network():
    """With a zero, two parents that are listed out of order, and a last variable that is never rare."""
    last = [[[0.5, 0.5], [0.3, 0.7], [0.8, 0.2]], [[0.1, 0.9], [0.6, 0.4], [0.4, 0.6]]]
    tables = {"0": [0.2, 0.5, 0.3], "1": [[0.3, 0.7], [0, 1], [0.6, 0.4]], "2": last}
    return jspn.bayesian_network({"0": [], "1": ["0"], "2": ["1", "0"]}, tables)


def markov_network():
    """A loop, with a zero and a constant."""
    pairs = [((0, 1), [[1, 2], [0, 3], [2, 1]]), ((2, 1), [[3, 1], [1, 2]]), ((0, 2), [[1, 1], [2, 1], [1, 3]])]
    return jspn.markov_network([*pairs, ((), 0.5)])


def formula():
    """Not a, or else b, as d4 writes it; c is free."""
    with tempfile.TemporaryDirectory() as name:
        Path(name, "rule.nnf").write_text("o 1 0\nt 2 0\n1 2 -1 0\n1 2 1 2 0\n")
        return jspn.load(Path(name, "rule.nnf"), num_variables=3)


def region_graph(**options):
    return jspn.region_graph(SYMBOLS, {((0, 1), 2), (0, (1, 2))}, variables=3, **options)


# How to make each, and the values of its variables.
KINDS = {
    "plain": (plain, [THREE, BIT, BIT]),
    "real": (real, [THREE, BIT, MOMENT + np.arange(-6, 9, 1 / 32)]),
    "tied": (tied, [THREE, THREE, BIT]),
    "hmm": (hmm, [THREE] * 3),
    "channels": (lambda: jspn.hmm(SYMBOLS[:, None], 2, num_components=2), [THREE] * 3),
    "adaptive": (adaptive, [THREE, BIT, range(-300, 300)]),
    "mixed domains": (mixed_domains, [THREE, BIT, range(-300, 300)]),
    "related": (related, [THREE, BIT, BIT]),
    "ordered": (ordered, [THREE] * 3),
    "constrained": (constrained, [THREE] * 3),
    "constrained counts": (lambda: constrained(variables=jspn.Poisson), [THREE] * 3),
    "region graph": (lambda: region_graph(num_units=2, tie_leaves=True), [THREE] * 3),
    "patches": (lambda: region_graph(num_units=2, tie_leaves="patches"), [THREE] * 3),
    "Tucker": (lambda: jspn.region_graph(SYMBOLS % 2, [[0, 1], 2], num_units=6, layer="tucker"), [BIT] * 3),
    "mixture": (lambda: jspn.mixture([hmm(), hmm(seed=1)], [1, 2]), [THREE] * 3),
    "loaded": (loaded, [BIT] * 3),
    "Bayesian network": (bayesian_network, [THREE, BIT, BIT]),
    "Markov network": (markov_network, [THREE, BIT, BIT]),
    "formula": (formula, [BIT] * 3),
}


class Evidence(NamedTuple):
    given: Any  # as a user passes it
    cells: np.ndarray  # (rows, variables)
    logs: np.ndarray | None = None  # (rows, variables, values), of soft evidence
    weight: np.ndarray = np.ones(6)
    leading: tuple[int, ...] = (6,)


def complete_rows(oracle):
    return oracle.rows[np.random.default_rng(0).choice(len(oracle.rows), 6, p=oracle.probs)]


def rows_with_gaps(oracle):
    """At the start, in the middle, as padding, and everywhere."""
    is_gap = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1], [1, 1, 1], [0, 0, 0]]
    return np.where(is_gap, NAN, complete_rows(oracle))


def logs_for(oracle, of_finite):
    """NaN for the variables that take no soft evidence."""
    width = max(len(values) for values, is_finite in zip(oracle.values, oracle.is_finite, strict=True) if is_finite)
    return np.where(oracle.is_finite[:, None], of_finite(np.arange(width)), NAN)


def soft(oracle):
    """Noisy, with a value ruled out, and beside some cells."""
    logs = logs_for(oracle, lambda values: np.random.default_rng(1).normal(size=(6, 3, len(values))))
    logs[4, 1, 0] = -np.inf
    cells = np.where([[True, True, False]] * 5 + [[True] * 3], NAN, complete_rows(oracle))
    return Evidence(jspn.Soft(logs, cells), cells, logs)


def certain(oracle):
    """Soft evidence that says just what the rows with gaps do."""
    rows = rows_with_gaps(oracle)[..., None]
    logs = logs_for(oracle, lambda values: np.where(np.isnan(rows) | (rows == values), 0, -np.inf))
    cells = np.where(oracle.is_finite, NAN, rows[..., 0])
    return Evidence(jspn.Soft(logs, cells), cells, logs)


def stacked(evidence):
    """On two leading axes, with weights."""
    weight = np.array([1, 2, 0.5, 3, 1, 1])
    arrays = [evidence.cells] if evidence.logs is None else [evidence.logs, evidence.cells]
    arrays = [array.reshape(2, 3, *array.shape[1:]) for array in arrays]
    given = jspn.Batch(arrays[0] if evidence.logs is None else jspn.Soft(*arrays), weight.reshape(2, 3))
    return evidence._replace(given=given, weight=weight, leading=(2, 3))


def ordinary(rows, form=np.asarray):
    return Evidence(form(rows), rows)


EVIDENCE = {
    "complete rows": lambda oracle: ordinary(complete_rows(oracle)),
    "rows with gaps": lambda oracle: ordinary(rows_with_gaps(oracle)),
    "a frame": lambda oracle: ordinary(rows_with_gaps(oracle), pd.DataFrame),
    "a weighted stack": lambda oracle: stacked(ordinary(rows_with_gaps(oracle))),
    "soft": soft,
    "soft and certain": certain,
    "soft, in a weighted stack": lambda oracle: stacked(soft(oracle)),
}
