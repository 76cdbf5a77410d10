"""The table and the picture of images.py."""

from pathlib import Path

import jax
import numpy as np

import jspn
from experiments.records import RESULTS, ROOT, Records, markdown_table, replace_block, write_csv

# Means of five seeds on GPUs, from results/grid_fashion_mnist.csv in the repository april-tools/uni-circ-le.
PUBLISHED = {
    "quad_graph_cp_32": 3.381,
    "quad_graph_cp_16": 3.459,
    "quad_tree_cp_32": 3.497,
    "quad_tree_cp_16": 3.589,
    "poon_domingos_cp_16": 3.719,
}


def write(results: Path) -> None:
    """In the order of their scores on validation."""
    runs = {path.stem: Records(path).done["run"] for path in (results / "images").glob("*.json")}
    rows = [
        {
            "model": name,
            "test_bpd": f"{run['test']:.3f}",
            "parameters": run["parameters"],
            "cpu_seconds": round(run["seconds"]),
            "valid_bpd": f"{run['valid']:.3f}",
            "peak_gb": f"{run['peak']:.1f}",
        }
        for name, run in sorted(runs.items(), key=lambda item: item[1]["valid"])
    ]
    write_csv(results / "images.csv", rows)
    if results == RESULTS:
        lines = [
            [
                row["model"].replace("_", " "),
                row["valid_bpd"],
                row["test_bpd"],
                PUBLISHED.get(row["model"].removesuffix("_tied"), ""),
                f"{row['parameters'] / 1e6:.1f}",
                f"{row['cpu_seconds'] / 60:.1f}",
                row["peak_gb"],
            ]
            for row in rows
        ]
        header = ["model", "validation", "test", "published", "million parameters", "CPU minutes", "peak GB"]
        replace_block(ROOT / "docs" / "results.md", "images", markdown_table(header, lines))


def draw(model: jspn.Model, images: np.ndarray, path: Path) -> None:
    import matplotlib.pyplot as plt

    upper_halves = np.where(np.arange(images.shape[1]) < images.shape[1] // 2, images, np.nan)
    grids = {
        "samples": jspn.sample(*model, jax.random.key(0), 2 * len(images)).reshape(2, len(images), -1),
        "held-out images, their upper halves, a sampled completion, and the mean of all completions": [
            images,
            upper_halves,
            jspn.sample(*model, jax.random.key(1), evidence=upper_halves),
            jspn.mean(*model, upper_halves),
        ],
    }
    figure, axes = plt.subplots(2, figsize=(8, 4.7), height_ratios=[1, 2], layout="constrained")
    for ax, (title, grid) in zip(axes, grids.items(), strict=True):
        jspn.plot.images(grid, ax=ax).set_title(title, fontsize=10)
    figure.savefig(path, dpi=110)
