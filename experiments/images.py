"""Trains circuits on Fashion-MNIST, one core each, and writes results/images.csv and the table of docs/results.md.

    python experiments/images.py [MODEL ...]

Finished models are kept in results/images, and a run resumes. The test images are scored once for each, at the end.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import jax
import numpy as np
import optax

import jspn
from experiments import images_report
from experiments.records import RESULTS, ROOT, Records
from experiments.runs import parse, run_on_cores
from experiments.timing import peak_gigabytes

# Chosen on validation. The rate falls as a square, and the smoothing is for each image of a batch.
FIRST_RATE, LAST_RATE, SMOOTHING = 0.8, 0.02, 1.2e-6


class Recipe(NamedTuple):
    regions: str
    layer: str
    units: int
    leaves: str  # "tables", "blurred", "tied", "patches" or "logistic"
    epochs: int = 3
    batch_size: int = 256
    pruned: float | None = None  # the share of edges to remove, before the model is grown and trained as long again


RECIPES = {
    "dyadic_cp_64_patches": Recipe("dyadic", "cp", 64, "patches", epochs=8, batch_size=512),
    "dyadic_cp_32_patches": Recipe("dyadic", "cp", 32, "patches", epochs=2),
    "dyadic_cp_16_patches": Recipe("dyadic", "cp", 16, "patches"),
    "quad_graph_cp_32_patches": Recipe("quad_graph", "cp", 32, "patches"),
    "quad_graph_cp_32_tied": Recipe("quad_graph", "cp", 32, "tied"),
    "quad_graph_cp_16_tied": Recipe("quad_graph", "cp", 16, "tied"),
    "quad_graph_cp_16": Recipe("quad_graph", "cp", 16, "tables"),
    "quad_tree_cp_16": Recipe("quad_tree", "cp", 16, "tables"),
    "quad_tree_cp_16_blurred": Recipe("quad_tree", "cp", 16, "blurred"),
    "quad_tree_cp_16_tied": Recipe("quad_tree", "cp", 16, "tied"),
    "quad_tree_cp_16_logistic": Recipe("quad_tree", "cp", 16, "logistic"),
    "quad_tree_cp_32_tied": Recipe("quad_tree", "cp", 32, "tied"),
    "quad_tree_cp_16_tied_grown": Recipe("quad_tree", "cp", 16, "tied", epochs=2, pruned=0.0),
    "quad_tree_cp_16_tied_pruned_grown": Recipe("quad_tree", "cp", 16, "tied", epochs=2, pruned=0.75),
    "quad_tree_tucker_16_tied": Recipe("quad_tree", "tucker", 16, "tied"),
    "poon_domingos_cp_16_tied": Recipe("poon_domingos", "cp", 16, "tied"),
}
PICTURED = "dyadic_cp_64_patches"


def trained(model: jspn.Model, train: np.ndarray, recipe: Recipe) -> jspn.Model:
    """By stepwise EM. `fit` would also score all training images after each epoch, which costs a third more."""
    (circuit, params), rng, steps = model, np.random.default_rng(0), len(train) // recipe.batch_size
    rule = jspn.cccp(circuit, SMOOTHING * recipe.batch_size)
    rule = jspn.blurred(rule, train) if recipe.leaves == "blurred" else rule
    em = jspn.stochastic(rule, optax.polynomial_schedule(FIRST_RATE, LAST_RATE, 2, recipe.epochs * steps))

    @jax.jit
    def epoch(params: jspn.Params, state: Any, batches: jax.Array) -> Any:
        return jax.lax.scan(lambda both, batch: (em.update(*both, batch), None), (params, state), batches)[0]

    state = em.init(params)
    for _ in range(recipe.epochs):
        order = rng.permutation(len(train))[: steps * recipe.batch_size]
        params, state = jax.block_until_ready(epoch(params, state, train[order.reshape(steps, -1)]))
    return jspn.Model(circuit, params)


def bits_per_pixel(model: jspn.Model, images: np.ndarray) -> float:
    return -float(np.mean(jspn.log_prob(*model, images), dtype=float)) / images.shape[1] / np.log(2)


def measure(recipe: Recipe, picture: Path | None) -> dict[str, Any]:
    started, (train, valid, test) = time.process_time(), jspn.datasets.load("fashion_mnist")
    model = jspn.region_graph(
        train,
        recipe.regions,
        num_units=recipe.units,
        layer=recipe.layer,
        variables=jspn.DiscreteLogistic if recipe.leaves == "logistic" else None,
        tie_leaves="patches" if recipe.leaves == "patches" else recipe.leaves == "tied",
    )
    model = trained(model, train, recipe)
    if recipe.pruned is not None:
        model = jspn.prune(*model, train[:10_000], recipe.pruned) if recipe.pruned else model
        model = trained(jspn.grow(*model), train, recipe)
    result = {"valid": bits_per_pixel(model, valid), "seconds": round(time.process_time() - started, 1)}
    result |= {"test": bits_per_pixel(model, test), "parameters": model.circuit.num_parameters}
    result |= {"log partition": float(jspn.log_partition(*model)), "peak": peak_gigabytes()}
    if picture is not None:
        (ROOT / "build").mkdir(exist_ok=True)
        jspn.save(ROOT / "build" / "fashion.jspn", *model)
        images_report.draw(model, valid[:12], picture)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments = parse(parser, list(RECIPES))
    if arguments.core is None:
        run_on_cores(__file__, [[name] for name in arguments.datasets], arguments)
        images_report.write(arguments.results)
        return
    (name,) = arguments.datasets
    folder = ROOT / "docs" if arguments.results == RESULTS else arguments.results
    picture = folder / "fashion.png" if name == PICTURED else None
    Records(arguments.results / "images" / f"{name}.json").timed("run", lambda: measure(RECIPES[name], picture))


if __name__ == "__main__":
    main()
