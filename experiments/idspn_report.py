"""Turns the finished runs of idspn.py into idspn.csv and a block of docs/results.md."""

from pathlib import Path
from typing import Any

import numpy as np

import jspn
from experiments.paper_report import Runs, marked
from experiments.records import RESULTS, ROOT, SHARED, Records, markdown_table, published, replace_block, write_csv


def write(results: Path) -> None:
    runs = {name: Records(results / "idspn" / f"{name}.json").done for name in (*jspn.datasets.NAMES, "digits")}
    rows = [summary(name, run) for name, run in runs.items() if "finished" in run]
    write_csv(results / "idspn.csv", rows)
    print(markdown_table(list(rows[0])[:4], [list(row.values())[:4] for row in rows]))
    if results == RESULTS and (SHARED / "paper").is_dir() and not runs["digits"]:
        replace_block(ROOT / "docs" / "results.md", "idspn", block(rows, runs, published("tables.csv")))


def summary(name: str, run: dict[str, Any]) -> dict[str, Any]:
    search = sum(piece["seconds"] for key, piece in run.items() if key.startswith("structure "))
    row = {"dataset": name, "test_ll": run["idspn"]["test"], "size": run["idspn"]["size"], "seconds": search}
    row |= {"test_cccp": run[f"fine-tune {run['smoothing']}"]["test"], "cccp_smoothing": run["smoothing"]}
    row |= {"test_cccp_paper_smoothing": run["fine-tune 0.001"]["test"], **run["settings"]}
    return {key: round(value, 4) if isinstance(value, float) else value for key, value in row.items()}


def block(rows: list[dict[str, Any]], runs: Runs, paper: Runs) -> str:
    def line(row: dict[str, Any]) -> list[str]:
        run, theirs = runs[row["dataset"]], paper[row["dataset"]]
        tuned = [marked(run[f"fine-tune {smoothing}"]) for smoothing in (0.001, run["smoothing"])]
        costs = [f"{row['size']:,}", f"{int(theirs['size_idspn']):,}", f"{row['seconds']:.0f}"]
        return [row["dataset"], f"{row['test_ll']:.3f}", *tuned, theirs["ll_idspn"], *costs]

    keys = ("test_ll", "test_cccp_paper_smoothing", "test_cccp", "size", "seconds")
    ours, plain, tuned, size, seconds = (np.array([row[key] for row in rows]) for key in keys)
    quoted, their_size = (
        np.array([float(paper[row["dataset"]][key]) for row in rows]) for key in ("ll_idspn", "size_idspn")
    )
    means = [f"**{each.mean():.3f}**" for each in (ours, plain, tuned, quoted)]
    means += [f"{each.mean():,.0f}" for each in (size, their_size, seconds)]
    header = ["data set", "`id_spn`", "CCCP, 0.001", "CCCP, validated", "quoted", "size", "quoted size", "seconds"]
    ahead = 1 - ours / quoted
    return (
        f"{markdown_table(header, [*map(line, rows), ['**mean**', *means]])}\n\n"
        f"`id_spn` is at or above the quoted figure on {(ahead >= 0).sum()} of {len(rows)} data sets. Its weakest is "
        f"{rows[ahead.argmin()]['dataset']}, at {ahead.min():+.1%}. CCCP raises its test likelihood by over 0.001 on "
        f"{(plain > ours + 1e-3).sum()} with the paper's smoothing, and on {(tuned > ours + 1e-3).sum()} with "
        f"validated smoothing, which lowers it on {(tuned < ours - 1e-3).sum()}."
    )
