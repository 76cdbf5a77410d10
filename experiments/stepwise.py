"""Compares two forms of mini-batch EM on validation rows, and writes their table in docs/training.md.

    python -m experiments.stepwise [TASK ...]

`jspn.stochastic` keeps running counts. Anemone (Liu, Shao and Van den Broeck, 2025) instead mixes the batch's
counts, with or without momentum, into those that the current model expects. Each gets the same grid of rates.
Finished runs are kept in results/stepwise.json. The images need ../shared and Debian's dataset-fashion-mnist.
"""

import itertools
import math
import os
import sys
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import jspn
from experiments.records import RESULTS, ROOT, SHARED, Records, markdown_table, replace_block

TASKS = ("nltcs", "plants", "dna", "jester", "images")
BATCH_SIZE, STEPS, LATENTS = 256, 300, 16
SCHEDULES = {"0.1": (0.1, 0.1), "0.4": (0.4, 0.4), "0.4 to 0.02": (0.4, 0.02), "1 to 0.1": (1.0, 0.1)}


def anemone(circuit: jspn.Circuit, smoothing: float, rate: optax.Schedule, momentum: float) -> jspn.Optimizer:
    def update(params: jspn.Params, state: Any, batch: jspn.Batch) -> tuple[jspn.Params, Any]:
        (count, flows), statistics = state, jspn.expected_counts(circuit, params, batch)
        flows = momentum * flows + (1 - momentum) * (statistics.counts + smoothing) / statistics.total_weight
        expected = jspn.expected_counts(circuit, params, np.full(circuit.num_variables, np.nan)).counts
        counts = (1 - rate(count)) * expected + rate(count) * flows / (1 - momentum ** (count + 1))
        return params._replace(log_weights=jspn.normalize_locally(circuit, jnp.log(counts))), (count + 1, flows)

    return jspn.Optimizer(lambda params: (0, jnp.zeros_like(params.log_weights)), update, circuit)


METHODS = {
    "running counts": lambda circuit, smoothing, rate: jspn.stochastic(jspn.cccp(circuit, smoothing), rate),
    "Anemone": partial(anemone, momentum=0.0),
    "Anemone, momentum 0.9": partial(anemone, momentum=0.9),
}


def task_of(name: str) -> tuple[jspn.Model, np.ndarray, np.ndarray]:
    if name != "images":
        train, valid, _ = jspn.datasets.load(name)
        return jspn.hclt(train, LATENTS), train, valid
    sys.path.append(str(SHARED / "yardsticks"))
    import images

    train, valid = (part.reshape(-1, 28, 28)[:, 10:18, 10:18].reshape(-1, 64) for part in images.fashion_mnist()[:2])
    return jspn.hclt(train, LATENTS, variables=256), train, valid


def score(model: jspn.Model, train: np.ndarray, valid: np.ndarray, method: str, schedule: str) -> dict[str, float]:
    """The best epoch on validation, of as many as take at least `STEPS` steps."""
    steps = math.ceil(len(train) / BATCH_SIZE)
    epochs = math.ceil(STEPS / steps)
    optimizer = METHODS[method](model.circuit, 0.1 / steps, optax.linear_schedule(*SCHEDULES[schedule], epochs * steps))
    result = jspn.fit(optimizer, model.params, train, valid, epochs, tol=0, batch_size=BATCH_SIZE, progress=False)
    return {"valid": round(float(result.history.valid.max()), 4)}


def main(tasks: list[str]) -> None:
    os.environ.setdefault("JSPN_DATA", str(SHARED / "data"))
    records = Records(RESULTS / "stepwise.json")
    for name in tasks:
        task = task_of(name)
        for method, schedule in itertools.product(METHODS, SCHEDULES):
            records.timed(f"{name}/{method}/{schedule}", partial(score, *task, method, schedule))

    def best(name: str, method: str) -> str:
        return f"{max(records.done[f'{name}/{method}/{schedule}']['valid'] for schedule in SCHEDULES):.2f}"

    finished = [
        name
        for name in TASKS
        if sum(key.startswith(f"{name}/") for key in records.done) == len(METHODS) * len(SCHEDULES)
    ]
    rows = [[method, *(best(name, method) for name in finished)] for method in METHODS]
    replace_block(ROOT / "docs" / "training.md", "stepwise", markdown_table(["update", *finished], rows))


if __name__ == "__main__":
    main(sys.argv[1:] or list(TASKS))
