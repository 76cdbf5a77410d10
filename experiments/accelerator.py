"""Times one jitted CCCP update on a GPU beside its yardsticks, and writes that table of docs/performance.md.

    python -m experiments.accelerator [PIECE ...] [--again] [--torch PYTHON]

It needs the folder ../shared. Finished pieces are kept in results/accelerator.json.
"""

import argparse
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jspn
from experiments import accelerator_report, workloads
from experiments.records import RESULTS, SHARED, Records, machine
from experiments.speed_blocks import sequences
from experiments.timing import Run, benchmark_arguments, cirkit_on_images, race, rival_on_a_tree, update

sys.path.append(str(SHARED / "yardsticks"))

ROWS = 16_384
BATCH = 8192  # of the yardsticks, whose own batches suit a CPU


class Workload(NamedTuple):
    model: jspn.Model
    rows: np.ndarray
    yardsticks: dict[str, Callable[[], Run]]


def rows_of(dataset: str) -> np.ndarray:
    """A data set that has too few rows is repeated."""
    train = jspn.datasets.load(dataset).train
    return np.resize(train, (ROWS, train.shape[1]))


def file_model(name: str, dataset: str) -> Workload:
    import circuits
    import plain_jax

    path, rows, plain_jax.TILE = SHARED / "models" / name, rows_of(dataset), BATCH
    plain = {"plain JAX": lambda: plain_jax.make_pass(circuits.read_circuit(path), rows.astype(np.float32))}
    return Workload(jspn.load(path), rows, plain)


def hidden_tree(dataset: str, latents: int, values: int) -> Workload:
    import special

    rows = rows_of(dataset)
    model = jspn.hclt(rows[:512], latents, variables=[values] * rows.shape[1])
    return Workload(model, rows, {"by hand": lambda: special.hidden_tree(rows, latents, values, BATCH)})


def quad_graph() -> Workload:
    rows = rows_of("fashion_mnist")
    return Workload(jspn.region_graph(rows[:512], num_units=32, variables=256), rows, {})


def hmm(states: int, symbols: int) -> Workload:
    import special

    rows = sequences(ROWS, symbols)
    by_hand = {"by hand": lambda: special.hmm(rows, states, symbols, BATCH)}
    return Workload(jspn.hmm(rows[:512], states, variables=symbols), rows, by_hand)


def gaussians() -> Workload:
    import special

    rows = np.random.default_rng(0).normal(size=(ROWS, 64)).astype(np.float32)
    by_hand = {"by hand": lambda: special.gaussian_mixture(rows, 256, BATCH)}
    return Workload(workloads.gaussian_mixture(rows[:256]), rows, by_hand)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "zhao/plants": partial(file_model, "zhao/plants.spn.txt", "plants"),
    "zhao/book": partial(file_model, "zhao/book.spn.txt", "book"),
    "psdd/bnetflix": partial(file_model, "psdd/bnetflix.psdd", "bnetflix"),
    "psdd/ad": partial(file_model, "psdd/ad.psdd", "ad"),
    "hclt/plants 128": partial(hidden_tree, "plants", 128, 2),
    "hclt/images 32": partial(hidden_tree, "fashion_mnist", 32, 256),
    "hclt/images 128": partial(hidden_tree, "fashion_mnist", 128, 256),
    "quad-graph": quad_graph,
    "hmm/64": partial(hmm, 64, 2000),
    "hmm/1024": partial(hmm, 1024, 50_257),
    "gaussians": gaussians,
}
TITLES = {name: f"`{name}`" for name in WORKLOADS} | {
    "hclt/plants 128": "`hclt` of 128 latents on plants",
    "hclt/images 32": "`hclt` of 32 latents on images",
    "hclt/images 128": "`hclt` of 128 latents on images",
    "quad-graph": "quad-graph of 32 units",
    "hmm/64": "`hmm` of 64 states, sequences of 32",
    "hmm/1024": "`hmm` of 1,024 states",
    "gaussians": "256 Gaussians over 64 columns",
}


def in_jax(name: str) -> dict[str, float]:
    """The yardsticks get matrix products at full precision, as jspn has them."""
    model, rows, yardsticks = WORKLOADS[name]()
    with jax.default_matmul_precision("highest"):
        return race({"jspn": update(model, rows)} | {key: make() for key, make in yardsticks.items()}, 0.3)


def in_torch(name: str, tool: str, python: str) -> dict[str, float]:
    if name != "quad-graph":
        return rival_on_a_tree(python, f"{tool}_epoch.py", *WORKLOADS[name]()[:2])
    return cirkit_on_images(python, rows_of("fashion_mnist"), 32)


def pieces(python: str | None) -> dict[str, Run]:
    found: dict[str, Run] = {"machine": lambda: machine() | {"device": jax.devices()[0].device_kind}}
    found |= {name: partial(in_jax, name) for name in WORKLOADS}
    if python is not None:
        trees = [name for name in WORKLOADS if name.startswith("hclt")]
        found |= {f"cirkit/{name}": partial(in_torch, name, "cirkit", python) for name in [*trees, "quad-graph"]}
        found |= {f"pyjuice/{name}": partial(in_torch, name, "pyjuice", python) for name in trees}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--torch", metavar="PYTHON", help="of an environment with libcirkit and pyjuice")
    arguments = benchmark_arguments(parser)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the rivals need the GPU's memory too
    if jax.default_backend() == "cpu":
        parser.error("JAX finds no accelerator; speed.py times a CPU")
    records = Records(RESULTS / "accelerator.json")
    for name, piece in pieces(arguments.torch).items():
        if name.startswith(tuple(arguments.prefixes or [""])):
            if arguments.again:
                records.done.pop(name, None)
            print(name, records.once(name, piece), flush=True)
    accelerator_report.write(records.done, TITLES)


if __name__ == "__main__":
    main()
