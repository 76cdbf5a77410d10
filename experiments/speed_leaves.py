"""The pieces of speed.py on leaves of many values, draws and first answers."""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import numpy as np

import jspn
from experiments import workloads
from experiments.first_answers import CIRCUITS
from experiments.records import ROOT, SHARED
from experiments.timing import Run, on_both_back_ends, race, update

sys.path.append(str(SHARED / "yardsticks"))


def gaussians(components: int = 256, columns: int = 64) -> dict[str, float]:
    import special
    from sklearn.mixture import GaussianMixture

    rows = np.random.default_rng(0).normal(size=(20_480, columns)).astype(np.float32)
    start = {"means_init": rows[:components], "precisions_init": np.ones((components, columns), np.float32)}
    mixture = GaussianMixture(components, covariance_type="diag", init_params="random_from_data", tol=0, **start)
    warnings.simplefilter("ignore")  # it does not converge

    def iterations(count: int) -> Run:
        return lambda: mixture.set_params(max_iter=count).fit(rows)

    times = race(
        {
            **on_both_back_ends(workloads.gaussian_mixture(rows[:components]), rows),
            "by hand": special.gaussian_mixture(rows, components),
            "one iteration": iterations(1),
            "four iterations": iterations(4),
        },
        1.5,
    )
    return times | {"scikit-learn": (times["four iterations"] - times["one iteration"]) / 3}


def fashion_mnist() -> np.ndarray:
    return jspn.datasets.load("fashion_mnist").train


def image_pass(latents: int) -> dict[str, float]:
    import special
    import vector

    rows = fashion_mnist()[:4096]
    model = jspn.hclt(rows[:512], latents, variables=[256] * 784)
    yardsticks = {"by hand": special.hidden_tree(rows, latents, 256), "C": vector.hidden_tree(rows, latents, 256)}
    return race(on_both_back_ends(model, rows) | yardsticks, 2)


def image_training() -> dict[str, float]:
    """Building from all images; `fit`'s epochs and full passes, and draws, on a part of them."""
    rows, started = fashion_mnist(), time.perf_counter()
    model = jspn.hclt(rows, 16, variables=[256] * 784)
    build, some, rule = time.perf_counter() - started, rows[:8192], jspn.cccp(model.circuit)

    def iteration(trainer: object, **options: int) -> float:
        history = jspn.fit(trainer, model.params, some, max_iter=3, tol=0, **options).history
        return float(np.diff(history.seconds)[1:].min())

    times = race({"pass": update(model, some), "draws": draws_of(model)}, 0)
    epoch = iteration(jspn.stochastic(rule, 0.1), batch_size=256)
    return times | {"build": build, "epoch": epoch, "rows": len(some), "all rows": len(rows)}


def draws_of(model: jspn.Model) -> Run:
    return lambda: jax.block_until_ready(jspn.sample(*model, jax.random.key(0), 20_000))


def tree_draws() -> dict[str, float]:
    model = jspn.load(SHARED / "models/zhao/plants.spn.txt")
    rows = np.resize(jspn.datasets.load("plants").train, (20_000, model.circuit.num_variables))
    return race({"pass": update(model, rows), "draws": draws_of(model)}, 1)


def domains() -> dict[str, float]:
    runs = {}
    for kind in ("tables", "indicators", "histograms"):
        for size in (200, 20_000):
            rows = np.random.default_rng(0).integers(size, size=(200_000, 2)).astype(np.float32)
            rows[::10, 0] = np.nan
            runs[f"{kind} {size}"] = update(workloads.wide_mixture(kind, size), rows)
    return race(runs, 0.5)


def first_answers(circuit: str, backend: str) -> dict[str, float]:
    """In a fresh process."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JSPN_BACKEND": backend}
    command = [sys.executable, ROOT / "experiments" / "first_answers.py", circuit]
    return json.loads(subprocess.check_output(command, env=environment))


PIECES = {
    "leaves/gaussians": gaussians,
    "leaves/hclt16": lambda: image_pass(16),
    "leaves/hclt32": lambda: image_pass(32),
    "leaves/domains": domains,
    "leaves/images": image_training,
    "leaves/draws": tree_draws,
    **{
        f"first/{circuit}/{backend}": partial(first_answers, circuit, backend)
        for circuit in CIRCUITS
        for backend in ("native", "xla")
    },
}
