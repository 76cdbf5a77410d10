"""The pieces of speed.py on region graphs."""

import jax
import jax.numpy as jnp
import numpy as np

import jspn
from experiments.timing import cirkit_on_images, on_both_back_ends, race, update
from jspn.graph.dag import SUM


def beside_matmul(model: jspn.Model, rows: np.ndarray) -> dict[str, float]:
    """A pass, and the time that its matrix products would take at the rate of one large product."""
    matrix, graph = jnp.ones((3072, 3072)), model.circuit.graph
    times = race(
        {**on_both_back_ends(model, rows), "matmul": lambda: jnp.matmul(matrix, matrix).block_until_ready()}, 3
    )
    flops = 6 * int(graph.fan_in[graph.kind == SUM].sum()) * len(rows)
    return times | {"products alone": times["matmul"] * flops / (2 * len(matrix) ** 3)}


def quad_graph(cirkit: str) -> dict[str, float]:
    rows = jspn.datasets.load("fashion_mnist").train[:4096]
    model = jspn.region_graph(rows, num_units=32)
    epoch = cirkit_on_images(cirkit, rows, 32)
    theirs = {f"cirkit {key}": value for key, value in epoch.items()}
    return beside_matmul(model, rows) | theirs | {"parameters": model.circuit.num_parameters}


def tucker() -> dict[str, float]:
    rows = jspn.datasets.load("fashion_mnist").train[:4096]
    return beside_matmul(jspn.region_graph(rows, "quad_tree", num_units=16, layer="tucker", tie_leaves=True), rows)


def completion() -> dict[str, float]:
    rows = jspn.datasets.load("fashion_mnist").train[:100]
    model, halves = jspn.region_graph(rows, num_units=32), np.where(np.arange(784) < 392, rows, np.nan)
    calls = {
        "sample": lambda: jspn.sample(*model, jax.random.key(0), evidence=halves),
        "mpe": lambda: jspn.mpe(*model, halves),
        "mean": lambda: jspn.mean(*model, halves),
    }
    runs = {name: lambda call=call: jax.block_until_ready(call()) for name, call in calls.items()}
    return race(runs | {"pass": update(model, rows)})


PIECES = {"images/tucker": tucker, "images/completion": completion}
