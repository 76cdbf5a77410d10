"""Saves the further things that users store, which make.py leaves out, with the jspn that is installed.

Run it on every released commit:  python tests/released/make_others.py tests/released/COMMIT
``others.pickle`` has, for each case that the release can make, its pickle and what it gave.
"""

import inspect
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jspn
from jspn.sklearn import SPNDensity

ROWS = np.random.default_rng(0).integers(4, size=(30, 3))
NUMBERED = ["2", "0", "1"]  # so that a position and a name are different variables
NO_TWO_ONES = [[0, 1], [0, -1]], [0, 1], 3


def nodes():
    def named(name, node):
        return jspn.named(name, node) if hasattr(jspn, "named") else node

    probs = np.random.default_rng(1).dirichlet(np.ones(4), (2, 3))
    parts = [jspn.Product([jspn.Categorical(at, own) for at, own in enumerate(each)]) for each in probs]
    return named("gate", jspn.Sum(parts, [0.3, 0.7]))


def model():
    return jspn.build(nodes(), NUMBERED)


def trained(stored):
    """The scores of a run, and the weights after a single update."""
    rule, params = stored
    single = (
        rule.update(params, ROWS) if isinstance(rule, jspn.Rule) else rule.update(params, rule.init(params), ROWS)[0]
    )
    return jspn.fit(rule, params, ROWS, max_iter=1, tol=0).history.train, single.log_weights


def rule_case(make):
    return lambda: (make(model().circuit), model().params), trained


def stepwise_state():
    circuit, params = jspn.build(jspn.Sum([jspn.Gaussian(0, 0.0, 1.0), jspn.Gaussian(0, 3.0, 1.0)]))
    em = jspn.stochastic(jspn.cccp(circuit), 0.5)
    return em, *em.update(params, em.init(params), ROWS[:, :1] * 1.0)


def frozen_product():
    """A product of tables reads shared weights, beside which CCCP has a step of its own for frozen ones."""
    first, second = (jspn.build(jspn.named(name, jspn.Categorical(0, [1, 2, 3, 4]))) for name in "ab")
    circuit, params = jspn.multiply(first, second)
    return jspn.cccp(circuit, frozen="a"), params


def workbook():
    import openpyxl

    book = openpyxl.Workbook()
    for row in [("share", "code", "sum"), (0.25, 7, 1), (0.5, 12, "=1+1"), (0.75, 3, 2)]:
        book.active.append(row)
    for share, code in book.active["A2:B4"]:
        share.number_format, code.number_format = "0%", "000"
    with tempfile.TemporaryDirectory() as folder:
        book.save(Path(folder, "table.xlsx"))
        return jspn.read_table(Path(folder, "table.xlsx"))


def shares_and_plain_cells(table):
    """The first column, and for each cell of the last whether it is free of a formula."""
    return np.asarray(table)[:, 0], [(line, 2) not in table.source.sheet.locked for line in (2, 3, 4)]


def forecast():
    follow = jspn.hmm_filter(*jspn.hmm(ROWS, 2, variables=jspn.Poisson))
    return follow, follow.forecast(follow.init())


def alone(stored):
    """What a constraint does without its parameters: it keeps the zeros of the weights that it is given."""
    circuit, log_weights = stored
    return [np.exp(jspn.normalize_locally(circuit, log_weights))]


# For each case, how to make the stored object, and the arrays that it gives.
CASES = {
    "nodes": (nodes, lambda root: [jspn.log_prob(*jspn.build(root), ROWS)]),
    "variable": (lambda: jspn.Variable("size", "categorical", labels=(3, 5)), lambda each: [each.labels, each.size]),
    "batch": (lambda: jspn.Batch(ROWS, np.arange(30.0)), lambda batch: [jspn.objective(*model(), batch)]),
    "interval": (lambda: jspn.Interval(1, 2), lambda each: [jspn.event_log_prob(*jspn.build(nodes()), {0: each})]),
    "estimate": (lambda: jspn.entropy(*jspn.build(jspn.Bernoulli(0, 0.2))), list),
    "info": (lambda: jspn.sma(model().circuit).step(model().params, ROWS)[1], list),
    "trees": (
        lambda: list(jspn.induced_trees(*model())),
        lambda trees: [[tree.log_weight, *tree.leaves[0].probs] for tree in trees],
    ),
    "program": (
        lambda: jspn.signomial_program(*model(), ROWS[0]),
        lambda program: [each(np.exp(model().params.log_weights)) for each in program],
    ),
    "unfitted": (
        lambda: SPNDensity(variables={"x": jspn.Poisson}),
        lambda each: [each.fit(pd.DataFrame({"x": ROWS[:, 0]})).score(pd.DataFrame({"x": [1]}))],
    ),
}
SINCE_6AB4420 = {
    "blurred": rule_case(lambda circuit: jspn.blurred(jspn.cccp(circuit, frozen="gate"), ROWS)),
    "eg": rule_case(lambda circuit: jspn.eg(circuit, 0.1, frozen="gate")),
    "targets": rule_case(lambda circuit: jspn.sma(circuit, targets=["0"])),
    "stochastic targets": rule_case(lambda circuit: jspn.stochastic(jspn.sma(circuit, targets=["0"]), 0.1)),
    "stepwise state": (
        stepwise_state,
        lambda stored: jax.tree.leaves(stored[0].update(*stored[1:], ROWS[:, 1:2] * 1.0)[0]),
    ),
    "soft": (lambda: jspn.Soft(np.log(np.arange(1.0, 13).reshape(1, 3, 4))), lambda x: [jspn.log_prob(*model(), x)]),
    "workbook": (workbook, shares_and_plain_cells),
    "constraint": (lambda: (jspn.automaton(*NO_TWO_ONES).circuit, jspn.automaton(*NO_TWO_ONES).params[0]), alone),
}
SINCE_8C3F52B = {
    "frozen product": (frozen_product, lambda stored: [stored[0].update(stored[1], ROWS[:, :1]).log_weights]),
    "most probable": (lambda: jspn.most_probable(*model()), list),
    "forecast": (forecast, lambda stored: [stored[1].mean, stored[0].forecast(stored[0].init(), 2).mean]),
}


def constrained_run(checkpoint, max_iter):
    """Without smoothing, training adds zeros of its own to those of the constraint."""
    circuit, params = jspn.automaton(*NO_TWO_ONES)
    return jspn.fit(jspn.cccp(circuit, 0), params, [[0, 0, 0], [0, 0, 1]], None, max_iter, 0, checkpoint=checkpoint)


def main(folder):
    cases = dict(CASES)
    if "frozen" in inspect.signature(jspn.cccp).parameters:
        cases |= SINCE_6AB4420
        constrained_run(folder / "constraint.checkpoint", 1)
    if hasattr(jspn, "most_probable"):
        cases |= SINCE_8C3F52B
    saved = {}
    for name, (make, use) in cases.items():
        stored = make()
        saved[name] = pickle.dumps(stored), [np.asarray(each, float).tolist() for each in use(stored)]
    (folder / "others.pickle").write_bytes(pickle.dumps(saved))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
