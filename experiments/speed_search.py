"""The pieces of speed.py on exact search: ten seeded problems for each circuit."""

import sys
import time
from functools import partial

import numpy as np

import jspn
from experiments.records import SHARED

sys.path.append(str(SHARED / "yardsticks"))
PROBLEMS = 10
TREES = ("nltcs", "plants", "jester.spncc", "book", "ad")
# For each piece: the circuit, the shares of its variables that are asked for and seen, and how many answers.
SETTINGS = {
    **{f"trees/{name}": (f"zhao/{name}.spn.txt", 0.3, 0.3, 1) for name in TREES},
    **{f"whole rows/{name}": (f"zhao/{name}.spn.txt", 1.0, 0.0, 1) for name in TREES},
    **{f"dags/{name}": (name, 0.3, 0.3, 1) for name in ("psdd/nltcs.psdd", "psdd/kdd-6k.psdd", "hclt/plants")},
    **{f"networks/{name}": (f"bif/{name}", 0.2, 0.3, 1) for name in ("alarm", "hepar2", "insurance")},
    "ten best/plants": ("zhao/plants.spn.txt", 0.3, 0.3, 10),
}


def model_and_rows(name: str) -> tuple[jspn.Model, np.ndarray]:
    kind, file = name.split("/")
    if kind == "bif":
        import networks

        path = SHARED / "networks" / "bif" / f"{file}.bif.gz"
        return jspn.load(path), networks.draw(networks.read_bif(path), PROBLEMS)
    train, valid, test = jspn.datasets.load(file.split(".")[0].split("-")[0])
    if kind != "hclt":
        return jspn.load(SHARED / "models" / name), test
    circuit, params = jspn.hclt(train, 16)
    return jspn.Model(circuit, jspn.fit(jspn.cccp(circuit), params, train, valid, max_iter=100).params), test


def problems(name: str, asked: float, seen: float, k: int) -> dict[str, list[float]]:
    """The first call includes planning and compiling. `mpe` is scored on the asked variables alone."""
    model, rows = model_and_rows(name)
    count, results = model.circuit.num_variables, {key: [] for key in ("seconds", "proved", "gain")}
    questions, most_probable = [], jspn.most_probable
    for seed in range(PROBLEMS if seen else 1):
        order = np.random.default_rng(seed).permutation(count)
        over, given = np.split(order, np.cumsum([round(asked * count), round(seen * count)]))[:2]
        evidence, started = np.where(np.isin(range(count), given), rows[seed], np.nan), time.perf_counter()
        found = most_probable(*model, evidence, over=over, k=k)
        results["seconds"].append(time.perf_counter() - started)
        results["proved"].append(bool(found.is_optimal))
        questions.append((evidence, found))
    for evidence, found in questions:
        guess = np.where(np.isnan(found.values[0]), np.nan, jspn.mpe(*model, evidence))
        scores = np.asarray(jspn.log_prob(*model, np.stack([found.values[0], guess])), float)
        results["gain"].append(scores[0] - scores[1])
    return results


PIECES = {f"search/{name}": partial(problems, *setting) for name, setting in SETTINGS.items()}
