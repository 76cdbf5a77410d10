"""Saves one file of each kind with the jspn that is installed, and what each gives for some rows.

Run it on every released commit:  python tests/released/make.py tests/released/COMMIT
Each folder has its own rows: the table at the top, and others in ``strings/``, ``networks/`` and ``trips/``.
"""

import itertools
import pickle
import sys
from pathlib import Path

import jax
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


NO_TWO_ONES = [[0, 1, 0], [0, -1, 0]], [0, 1]


def strings(count=40, length=6):
    """Of three symbols, and never with two ones in a row."""
    rows = np.random.default_rng(1).integers(3, size=(count, length))
    for position in range(1, length):
        rows[(rows[:, position - 1] == 1) & (rows[:, position] == 1), position] = 2
    return rows


def models_of_strings(rows):
    chain, rule = jspn.hmm(rows, 3), jspn.automaton(*NO_TWO_ONES, rows.shape[1])
    constrained = jspn.multiply(chain, rule)
    return {
        "hmm": chain,
        "automaton": rule,
        "constrained": constrained,
        "constrained_counts": jspn.multiply(jspn.hmm(rows, 2, variables=jspn.Poisson), rule),
        "tied_tucker": jspn.region_graph(rows, shape=(2, 3), num_units=2, layer="tucker", tie_leaves=True),
        "mixture": jspn.mixture([chain, constrained], [1, 3]),
        "components": jspn.hmm(rows, 2, variables="real", num_components=2),
        "dyadic": jspn.region_graph(rows, "dyadic", shape=(2, 3), num_units=2),
    }


def rules_of(circuit):
    return {
        "cccp": jspn.cccp(circuit, 0.1, frozen="start"),
        "pgd": jspn.pgd(circuit, 0.1, targets=[1]),
        "stepwise": jspn.stochastic(jspn.cccp(circuit), 0.3),
    }


def networks():
    parents = {"rain": [], "sprinkler": ["rain"], "wet": ["rain", "sprinkler"]}
    wet = [[[1.0, 0.0], [0.1, 0.9]], [[0.2, 0.8], [0.01, 0.99]]]
    tables = {"rain": [0.8, 0.2], "sprinkler": [[0.6, 0.4], [0.9, 0.1]], "wet": wet}
    states = {name: ["no", "yes"] for name in parents}
    garden = jspn.bayesian_network(parents, tables, variables=states)
    factors = [(pair, [[3.0, 1.0], [1.0, 2.0]]) for pair in itertools.combinations(parents, 2)]
    return {
        "bayesian": garden,
        "markov": jspn.markov_network(factors, variables=states),
        "mixture": jspn.mixture([garden, jspn.bayesian_network(parents, variables=states)]),
        "product": jspn.multiply(garden, garden),
    }


def trips(count=200):
    """A town determines its region, a fare its band, a trip ends after it starts, and the total is a sum."""
    rng = np.random.default_rng(2)
    town, start = rng.choice(["Leeds", "York", "Bath", "Wells"], count), rng.integers(0, 1000, count)
    fare, tip = rng.integers(5, 80, count), rng.integers(0, 12, count)
    columns = {
        "town": town,
        "region": np.where(np.isin(town, ["Leeds", "York"]), "north", "south"),
        "start": start,
        "end": start + rng.integers(1, 60, count),
        "fare": fare,
        "band": np.where(fare > 40, "long", "short"),
        "tip": tip,
        "total": fare + tip,
    }
    return pd.DataFrame(columns)


def train(name, model, rows, checkpoint, max_iter):
    rule, batch_size = TRAINERS[name](model.circuit)
    return jspn.fit(rule, model.params, rows, max_iter=max_iter, tol=0, batch_size=batch_size, checkpoint=checkpoint)


def answers(saved, rows):
    """A number for each row, from a model, an estimator, or a rule with the parameters that it starts from."""
    if isinstance(saved, dict):
        rule, params = saved["rule"], saved["params"]
        new = (
            rule.update(params, rows)
            if isinstance(rule, jspn.Rule)
            else rule.update(params, rule.init(params), rows)[0]
        )
        return np.asarray(jspn.log_prob(rule.circuit, new, rows))
    if isinstance(saved, SPNClassifier):
        return saved.predict_log_proba(rows.iloc[:, 1:])[:, 0]
    if isinstance(saved, SPNDensity):
        return saved.score_samples(rows)
    if isinstance(saved, SPNImputer):
        return saved.transform(rows.assign(girth=np.nan))["girth"].to_numpy()
    return np.asarray(jspn.log_prob(*saved, rows))


def save_all(folder, rows, models, pickled):
    """Saves each model as a file and as a pickle, and the other objects as pickles."""
    folder.mkdir(exist_ok=True)
    rows.to_csv(folder / "rows.csv", index=False)
    expected = {}
    for name, model in models.items():
        jspn.save(folder / f"{name}.jspn", *model)
        expected[f"{name}.jspn"] = answers(model, rows)
    for name, saved in (models | pickled).items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved))
        expected[f"{name}.pickle"] = answers(saved, rows)
    pd.DataFrame(expected).round(5).to_csv(folder / "expected.csv", index=False)


def save_strings(folder):
    models = models_of_strings(strings())
    circuit, params = models["constrained"]
    rules = {f"{name}_rule": {"rule": rule, "params": params} for name, rule in rules_of(circuit).items()}
    save_all(folder, pd.DataFrame(strings()), models, rules)


def stepped(follow, state, guide, guide_state, processor):
    """The answers of a filter, a guide and a processor that have each seen a step, after one more."""
    state = follow.update(state, [101.5, 2])
    guided = guide.lookahead(guide.update(guide_state, 0)), guide.lookahead(guide.init([1]))
    scores = processor(np.array([[1, 0, 1]]), np.zeros((1, 3)))
    return [np.asarray(each) for each in (state.log_prob, *follow.forecast(state, 2), *guided, scores)]


def save_steps(path):
    rows = strings()
    walks = np.stack([100 + rows + np.random.default_rng(3).normal(size=rows.shape).round(2), rows], axis=-1)
    follow = jspn.hmm_filter(*jspn.hmm(walks, 3, variables=["real", "categorical"], num_components=2))
    rule = jspn.containing([[1, 0]], 3)
    guide = jspn.hmm_guide(*jspn.hmm(rows, 3), *rule, length=(2, 4), end=2, weights=[1, 2, 1])
    processor = jspn.logits_processor(guide, 0.5)
    processor(np.array([[0]]), np.zeros((1, 3)))
    saved = follow, follow.update(follow.init(), [101.0, 1]), guide, guide.update(guide.init(), 1), processor
    path.write_bytes(pickle.dumps((pickle.dumps(saved), stepped(*saved))))


def save_networks(folder):
    models = networks()
    circuit, params = models["bayesian"]
    rows = jspn.decode(circuit, jspn.sample(circuit, params, jax.random.key(0), 40))
    rows = rows.mask(np.arange(rows.size).reshape(rows.shape) % 7 == 0)
    save_all(folder, rows, models, {"cccp_rule": {"rule": jspn.cccp(circuit, frozen="rain"), "params": params}})


def save_trips(folder):
    rows = trips()
    models = {"relations": jspn.learn_spn(rows, variables="adaptive", relations="auto")}
    estimators = {
        "density": SPNDensity(relations="auto").fit(rows),
        "classifier": SPNClassifier().fit(rows.iloc[:, 1:], rows["town"]),
    }
    save_all(folder, rows[:40], models, estimators)


def main(folder):
    folder.mkdir(exist_ok=True)
    save_strings(folder / "strings")
    save_steps(folder / "steps.pickle")
    save_networks(folder / "networks")
    save_trips(folder / "trips")
    rows, expected = table(), {}
    rows.to_csv(folder / "rows.csv", index=False)
    tree, hclt = jspn.learn_spn(rows, variables={"girth": jspn.Gamma}), jspn.hclt(rows, 3)
    adaptive = jspn.hclt(rows, 2, variables="adaptive")
    models = {"table.jspn": tree, "hclt.jspn": hclt, "families.jspn": every_family(), "adaptive.jspn": adaptive}
    for name, model in models.items():
        jspn.save(folder / name, *model)
        expected[name] = answers(model, rows)
    pickled = {
        "table.pickle": tree,
        "families.pickle": every_family(),
        "adaptive.pickle": adaptive,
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
