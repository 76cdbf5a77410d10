"""Writes tables.csv, its picture, and the tables of docs/results.md, from the pieces that tables.py saved."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.records import RESULTS, ROOT, Records, markdown_table, replace_block, write_csv

NAMES = ("adult", "beijing", "default", "magic", "shoppers")
EXTREMES = {"tall": "1,000,000 rows", "wide": "500 real columns", "short": "100 rows"}
PICTURED, PAIRS = "adult", [("age", "hours_per_week"), ("education_num", "capital_gain")]
# Scassola et al., arXiv 2603.23016, from its repository. Both ran on GPUs, and on other splits.
PUBLISHED = {"TabPC": (0.855, 0.570, 0.262, 0.860, 0.894), "TabDiff": (0.841, 0.772, 0.591, 0.773, 0.736)}
LINES = {  # of the manual's table: the column of tables.csv, its words, and its format
    "auto_realism": ("**realism** of `auto`", ".3f"),
    "learn_realism": ("of `jspn learn`", ".3f"),
    "arf_realism": ("of `arfpy`, run here", ".3f"),
    "published_tabpc_realism": ("of TabPC, published, on other splits", ".3f"),
    "published_tabdiff_realism": ("of TabDiff, published, on other splits", ".3f"),
    "auto_near_copies": ("**near copies** of `auto`", ".3f"),
    "auto_off_grid": ("**rows off a grid or range**, of `auto`", ".3%"),
    "arf_off_grid": ("of `arfpy`", ".0%"),
    "imputation_ratio": ("**imputation** error ÷ a forest's", ".3f"),
    "auc_auto": ("**AUC** of the classifier", ".3f"),
    "auc_boosting": ("of boosting", ".3f"),
    "auc_auto_hidden": ("of the classifier, 30% of cells hidden", ".3f"),
    "auc_boosting_hidden": ("of boosting, 30% of cells hidden", ".3f"),
    "auto_seconds": ("**CPU seconds** of `auto`", ".0f"),
    "auto_first_draw_seconds": ("of its first samples, as many as the table has rows", ".1f"),
    "auto_draw_seconds": ("of as many again", ".1f"),
    "learn_seconds": ("of `jspn learn`", ".0f"),
    "arf_seconds": ("of `arfpy`", ".0f"),
}


def scores_of(name: str, results: Path) -> dict[str, Any]:
    pieces = [Records(path).done for path in sorted((results / "tables").glob(f"{name}-*.json"))]
    return {
        f"{part}_{key}": value for piece in pieces for part, scores in piece.items() for key, value in scores.items()
    }


def write(results: Path) -> None:
    rows = []
    for index, name in enumerate(NAMES):
        scores = scores_of(name, results)
        scores |= {f"published_{rival.lower()}_realism": figures[index] for rival, figures in PUBLISHED.items()}
        if "imputation_auto" in scores:
            scores["imputation_ratio"] = scores["imputation_auto"] / scores["imputation_forest"]
        rows.append({"table": name} | {key: round(value, 6) for key, value in scores.items()})
    columns = dict.fromkeys((key for row in rows for key in row), "")
    write_csv(results / "tables.csv", [columns | row for row in rows])
    if results == RESULTS:
        replace_block(ROOT / "docs" / "results.md", "tables", _of_tables(rows))
        replace_block(ROOT / "docs" / "results.md", "extremes", _of_extremes(results))


def _of_tables(rows: list[dict[str, Any]]) -> str:
    lines = []
    for key, (words, spec) in LINES.items():
        if found := [row[key] for row in rows if key in row]:
            mean = format(np.mean(found), spec) if len(found) == len(rows) or key.startswith("auc") else ""
            lines.append([words, *(format(row[key], spec) if key in row else "" for row in rows), mean])
    return markdown_table(["", *NAMES, "mean"], lines)


def _of_extremes(results: Path) -> str:
    specs = {"auto_test_ll": ".2f", "learn_spn_test_ll": ".2f", "auto_seconds": ".0f", "auto_gigabytes": ".1f"}
    found = {words: scores_of(name, results) for name, words in EXTREMES.items()}
    lines = [
        [words, *(format(own[key], spec) if key in own else "" for key, spec in specs.items())]
        for words, own in found.items()
    ]
    return markdown_table(["table", "`auto`", "`learn_spn`", "seconds of `auto`", "its GB"], lines)


def picture(real: Any, drawn: Any, path: Path) -> None:
    """Each column alone, and some pairs."""
    from matplotlib.figure import Figure

    from jspn.plot.canvas import DATA, MODEL

    figure = Figure(figsize=(11, 5.2), layout="constrained")
    above, below = figure.subplots(2, 2 * len(PAIRS))
    for ax, name in zip(above, np.ravel(PAIRS), strict=True):
        step = np.ceil((real[name].max() - real[name].min() + 1) / 100)
        edges = np.arange(real[name].min() - 0.5, real[name].max() + step, step)
        ax.hist(real[name], edges, color=DATA, label="real", log=True)
        ax.hist(drawn[name], edges, color=MODEL, histtype="step", label="sampled", log=True)
        ax.set(xlabel=name, ylabel="rows")
    above[0].legend()
    for axes, (across, up) in zip(below.reshape(-1, 2), PAIRS, strict=True):
        for ax, rows, title, colour in zip(axes, (real, drawn), ("real", "sampled"), ("dimgray", MODEL), strict=True):
            ax.plot(rows[across], rows[up], ".", color=colour, markersize=3, alpha=0.15)
            ax.set(xlabel=across, ylabel=up, title=title)
    figure.savefig(path, dpi=90)
