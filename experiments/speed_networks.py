"""The pieces of speed.py on Bayesian networks, beside pyAgrum."""

import sys
import tempfile
import time
from functools import partial
from typing import Any

import jax
import numpy as np

import jspn
from experiments.records import SHARED
from experiments.timing import peak_gigabytes, race

sys.path.append(str(SHARED / "yardsticks"))
COMPARED = ("alarm", "child", "hepar2", "insurance", "pathfinder", "andes", "pigs")
LOADED = ("alarm", "pigs", "water", "mildew", "barley", "link", "munin1")
ROWS, RIVAL_ROWS, EM_ITERATIONS = 1024, 128, 3


def path_of(name: str) -> str:
    return str(SHARED / "networks" / "bif" / f"{name}.bif.gz")


def in_pyagrum(sizes: list[int], factors: list[tuple[tuple[int, ...], np.ndarray]]) -> Any:
    """Built by its interface, since it refuses the labels of some files."""
    import pyagrum

    pyagrum.setNumberOfThreads(1)
    rival = pyagrum.BayesNet()
    for index, size in enumerate(sizes):
        rival.add(pyagrum.LabelizedVariable(f"x{index}", "", [f"v{value}" for value in range(size)]))
    for (*parents, child), table in factors:
        for parent in reversed(parents):
            rival.addArc(parent, child)
        rival.cpt(child).fillWith(table.ravel().tolist())
    return rival


def posteriors(name: str) -> dict[str, float]:
    """pyAgrum takes a row at a time, so its time for one is the mean over the first rows."""
    import networks
    import pyagrum

    network, model = networks.read_bif(path_of(name)), jspn.load(path_of(name))
    rows = networks.draw(network, ROWS, hidden=0.7)
    engine = pyagrum.LazyPropagation(in_pyagrum(list(map(len, network.states)), network.factors))
    some = [({int(v): int(row[v]) for v in np.flatnonzero(row >= 0)}, np.flatnonzero(np.isnan(row))) for row in rows]

    def by_pyagrum(row: int) -> list[Any]:
        engine.setEvidence(some[row][0])
        engine.makeInference()
        return [engine.posterior(variable) for variable in some[row][1].tolist()]

    def each_row(ask: Any) -> None:
        for row in range(RIVAL_ROWS):
            ask(row)

    ours, theirs = np.asarray(jspn.marginals(*model, rows[0])), by_pyagrum(0)
    difference = max(
        abs(ours[v, : p.domainSize()] - p.toarray()).max() for v, p in zip(some[0][1], theirs, strict=True)
    )
    runs = {
        "all": lambda: jspn.marginals(*model, rows).block_until_ready(),
        "one": partial(each_row, lambda row: jspn.marginals(*model, rows[row]).block_until_ready()),
        "pyAgrum": partial(each_row, by_pyagrum),
    }
    times = race(runs, 1.5)
    per_row = {key: times[key] / RIVAL_ROWS for key in ("one", "pyAgrum")}
    return {"all": times["all"], **per_row, "edges": model.circuit.num_edges, "difference": float(difference)}


def first_posterior(name: str) -> dict[str, float]:
    load, marginals, started = jspn.load, jspn.marginals, time.perf_counter()
    circuit, params = load(path_of(name))
    marginals(circuit, params).block_until_ready()
    return {"seconds": time.perf_counter() - started, "peak": peak_gigabytes(), "edges": circuit.num_edges}


def em(count: int = 10_000) -> dict[str, float]:
    """From the same random tables, with no smoothing to speak of. Both results are scored by jspn."""
    import networks
    import pandas as pd
    import pyagrum

    network, (circuit, _) = networks.read_bif(path_of("alarm")), jspn.load(path_of("alarm"), drop_zeros=False)
    rows, start = networks.draw(network, count, hidden=0.3), jspn.random_params(circuit, jax.random.key(0))
    scopes, sizes = [scope for scope, _ in network.factors], list(map(len, network.states))
    tables = [jspn.get_params(circuit, start, name)["probs"] for name in network.names]
    rival = in_pyagrum(sizes, list(zip(scopes, tables, strict=True)))

    with tempfile.TemporaryDirectory() as folder:
        frame = pd.DataFrame(rows).rename(columns="x{}".format).map(lambda v: "?" if np.isnan(v) else f"v{v:.0f}")
        frame.to_csv(f"{folder}/rows.csv", index=False)
        learner = pyagrum.BNLearner(f"{folder}/rows.csv", rival, ["?"])
    learner.setNumberOfThreads(1)
    learner.useSmoothingPrior(1e-6)
    learner.useEMWithRateCriterion(1e-12, 0.0)
    learner.EMsetMaxIter(EM_ITERATIONS)
    started = time.perf_counter()
    learned = learner.learnParameters(rival)
    iterations, theirs = learner.EMnbrIterations(), start
    seconds = (time.perf_counter() - started) / iterations
    for name, scope in zip(network.names, scopes, strict=True):
        table = learned.cpt(scope[-1]).reorganize([f"x{variable}" for variable in reversed(scope)])
        theirs = jspn.set_params(circuit, theirs, name, probs=table.toarray())

    rule, ours = jspn.cccp(circuit, 1e-6), start
    for _ in range(iterations):
        ours = rule.update(ours, rows)
    scores = {"score": jspn.objective(circuit, ours, rows), "pyAgrum score": jspn.objective(circuit, theirs, rows)}
    times = race({"native": lambda: jax.block_until_ready(rule.update(start, rows))}, 1)
    return times | {key: float(score) for key, score in scores.items()} | {"pyAgrum": seconds, "iterations": iterations}


PIECES = {
    **{f"networks/posteriors/{name}": partial(posteriors, name) for name in COMPARED},
    **{f"networks/first/{name}": partial(first_posterior, name) for name in LOADED},
    "networks/em": em,
}
