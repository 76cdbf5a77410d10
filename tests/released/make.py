"""Saves one file of each kind with the jspn that is installed, and what each gives for some rows.

Run it on every released commit:  python tests/released/make.py tests/released/COMMIT
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import optax
import pandas as pd

import jspn
from jspn.sklearn import SPNClassifier, SPNDensity, SPNImputer

TRAINERS = {
    "adam": lambda circuit: (jspn.optimizer(circuit, optax.adam(0.01)), None),
    "stepwise": lambda circuit: (jspn.stochastic(jspn.cccp(circuit), 0.3), 40),
    "eg": lambda circuit: (jspn.eg(circuit), None),
}


def table(count=80):
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=count)
    columns = {
        "kind": np.array(["oak", "elm", "ash"])[group],
        "tagged": (rng.random(count) < 0.2 + 0.3 * group).astype(int),
        "nests": rng.poisson(20 + 15 * group),
        "girth": rng.gamma(4 + 4 * group).round(2),
        "seen": (1.7e9 + rng.normal(1e5 * group, 3e4)).round(),
    }
    return pd.DataFrame(columns)


def every_family():
    def leaves(k):
        return [
            jspn.Categorical(0, [1, 2, k]),
            jspn.Sum([jspn.Indicator(1, 0), jspn.Bernoulli(1, 0.2 * k)]),
            jspn.Sum([jspn.Poisson(2, 20 * k), jspn.Binomial(2, 100, 0.3), jspn.Geometric(2, 0.03)]),
            jspn.Sum([jspn.Gamma(3, 4 * k, 1), jspn.LogNormal(3, k, 1), jspn.Exponential(3, 0.1)]),
            jspn.Sum(
                [
                    jspn.Gaussian(4, 1.7e9, 1e5 * k),
                    jspn.Uniform(4, 1.6999e9, 1.7004e9),
                    jspn.Histogram(4, [1.6999e9, 1.7001e9, 1.7004e9], [2e-6, 2e-6 * k]),
                ]
            ),
        ]

    kind = jspn.Variable("kind", "categorical", labels=("ash", "elm", "oak"))
    return jspn.build(jspn.Sum([jspn.Product(leaves(k)) for k in (1, 2)]), [kind, "tagged", "nests", "girth", "seen"])


def train(name, model, rows, checkpoint, max_iter):
    rule, batch_size = TRAINERS[name](model.circuit)
    return jspn.fit(rule, model.params, rows, max_iter=max_iter, tol=0, batch_size=batch_size, checkpoint=checkpoint)


def answers(saved, rows):
    """A number for each row, from a model or an estimator."""
    if isinstance(saved, SPNClassifier):
        return saved.predict_log_proba(rows.iloc[:, 1:])[:, 0]
    if isinstance(saved, SPNDensity):
        return saved.score_samples(rows)
    if isinstance(saved, SPNImputer):
        return saved.transform(rows.assign(girth=np.nan))["girth"].to_numpy()
    return np.asarray(jspn.log_prob(*saved, rows))


def main(folder):
    folder.mkdir(exist_ok=True)
    rows, expected = table(), {}
    rows.to_csv(folder / "rows.csv", index=False)
    tree, hclt = jspn.learn_spn(rows, variables={"girth": jspn.Gamma}), jspn.hclt(rows, 3)
    for name, model in {"table.jspn": tree, "hclt.jspn": hclt, "families.jspn": every_family()}.items():
        jspn.save(folder / name, *model)
        expected[name] = answers(model, rows)
    pickled = {
        "table.pickle": tree,
        "families.pickle": every_family(),
        "classifier.pickle": SPNClassifier().fit(rows.iloc[:, 1:], rows["kind"]),
        "density.pickle": SPNDensity(variables={"girth": jspn.LogNormal}).fit(rows),
        "imputer.pickle": SPNImputer().fit(rows),
    }
    for name, saved in pickled.items():
        (folder / name).write_bytes(pickle.dumps(saved))
        expected[name] = answers(saved, rows)
    for name in TRAINERS:
        result = train(name, hclt, rows, folder / f"{name}.checkpoint", 2)
        expected[f"{name}.checkpoint"] = answers((hclt.circuit, train(name, hclt, rows, None, 3).params), rows)
    pd.DataFrame(expected).round(5).to_csv(folder / "expected.csv", index=False)

    report = jspn.auto(rows, effort=0.001, return_report=True)[1]
    results = report, result, jspn.expected_counts(*tree, rows), jspn.read_table(folder / "rows.csv")
    (folder / "results.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
