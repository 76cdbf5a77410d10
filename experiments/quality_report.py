"""Turns the finished runs of quality.py into quality.csv and the blocks of docs/results.md."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import jspn
from experiments.records import RESULTS, ROOT, SHARED, Records, markdown_table, published, replace_block, write_csv

Runs = dict[str, dict[str, Any]]
CAPTIONS = {
    "learn_spn bagged": "`learn_spn`, bagged",
    "continuous_mixture": "continuous",
    "continuous_mixture chow_liu": "continuous, trees",
}


def finished(results: Path, part: str) -> Runs:
    runs = {
        name: Records(results / "quality" / part / f"{name}.json").done for name in (*jspn.datasets.NAMES, "digits")
    }
    return {name: run for name, run in runs.items() if "machine" in run}


def write(results: Path) -> None:
    auto, small, hclt, structures = (finished(results, part) for part in ("auto", "small", "hclt", "structures"))
    chosen = {name: run[f"hclt {run['num_latents']}"] for name, run in hclt.items()}
    rows = [summary(name, run["auto"], small.get(name, {}).get("auto"), chosen.get(name)) for name, run in auto.items()]
    if not rows:
        return
    write_csv(results / "quality.csv", rows)
    print(markdown_table(list(rows[0])[:4], [list(row.values())[:4] for row in rows]))
    if results == RESULTS and (SHARED / "paper").is_dir() and "digits" not in auto | small | hclt | structures:
        best, paper = (published(file) for file in ("best_published.csv", "tables.csv"))
        blocks = {
            "auto machine": about(auto),
            "auto": of_auto(auto, small, best, paper),
            "structures": alone(chosen, structures, best),
        }
        for name, text in blocks.items():
            replace_block(ROOT / "docs" / "results.md", name, text)


def summary(
    name: str, run: dict[str, Any], small: dict[str, Any] | None, hclt: dict[str, Any] | None
) -> dict[str, Any]:
    row = {"dataset": name, "test_ll": round(run["test"], 4), "size": run["size"], "seconds": run["seconds"]}
    row |= {"valid_ll": round(run["valid"], 4), "log_partition": f"{run['log_partition']:.1e}"}
    row |= {"test_ll_hclt": round(hclt["test"], 4) if hclt else ""}
    return row | {
        "test_ll_small": round(small["test"], 4) if small else "",
        "size_small": small["size"] if small else "",
    }


def about(auto: Runs) -> str:
    machine = next(iter(auto.values()))["machine"]
    text = (
        f"These ran on an {machine['processor']}, "
        f"with Python {machine['python']} and JAX {machine['jax']}. Every model of `auto` has a log partition within "
        f"{max(abs(run['auto']['log_partition']) for run in auto.values()):.0e} of 0."
    )
    totals = {name: run["auto"].get("total_probability") for name, run in auto.items()}
    return text + "".join(
        f" On {name} its probabilities sum to {total:.6f} over all rows." for name, total in totals.items() if total
    )


def of_auto(auto: Runs, small: Runs, best: Runs, paper: Runs) -> str:
    def heaviest(trials: list[list[Any]]) -> str:
        shares: Counter[str] = Counter()
        for trial in map(jspn.Trial._make, trials):
            shares[trial.method.partition(",")[0]] += trial.weight
        return "`{}`, {:.0%}".format(*shares.most_common(1)[0])

    def bold_if_level(score: float, rival: float) -> str:
        return f"**{score:.3f}**" if round(score, 2) >= rival else f"{score:.3f}"

    runs = {name: run["auto"] for name, run in auto.items()}
    ours, sizes, seconds = (np.array([run[key] for run in runs.values()]) for key in ("test", "size", "seconds"))
    smaller = np.array([small[name]["auto"]["test"] if name in small else np.nan for name in runs])
    theirs = np.array([float(best[name]["test_ll"]) for name in runs])
    papers = np.array([max(float(paper[name][key]) for key in ("ll_cccp", "ll_idspn")) for name in runs])

    def line(name: str, scores: list[float], rival: float, size: float, seconds: float, method: str) -> list[str]:
        marked = (bold_if_level(score, rival) for score in scores)
        return [name, *marked, f"{rival:.2f}", f"{size:,.0f}", f"{seconds:.0f}", method]

    lines = [
        line(name, [run["test"], smaller[i]], theirs[i], run["size"], run["seconds"], heaviest(run["trials"]))
        for i, (name, run) in enumerate(runs.items())
    ]
    lines.append(line("mean", [ours.mean(), smaller.mean()], theirs.mean(), sizes.mean(), seconds.mean(), ""))
    table = markdown_table(["data set", "`auto`", "small", "published", "size", "seconds", "most weight"], lines)
    return (
        f"{table}\n\nTo two decimals, `auto` is at or above the published figure (bold) on "
        f"{(ours.round(2) >= theirs).sum()} of {len(runs)} data sets, and its small model on "
        f"{(smaller.round(2) >= theirs).sum()}. It is at or above both the CCCP and the ID-SPN column of "
        f"[the paper](#fine-tuning-table-2) on {(ours >= papers).sum()}."
    )


def alone(hclt: Runs, structures: Runs, best: Runs) -> str:
    runs = {name: structures[name] | {"hclt": hclt[name]} for name in structures if name in hclt}
    if not runs:
        return ""
    methods = [method for method in next(iter(runs.values())) if method != "machine"]
    test, size, seconds = (
        np.array([[run[method][key] for method in methods] for run in runs.values()])
        for key in ("test", "size", "seconds")
    )

    def line(name: str, scores: np.ndarray) -> list[str]:
        return [name, *(f"**{score:.2f}**" if score == scores.max() else f"{score:.2f}" for score in scores)]

    lines = [*map(line, runs, test), line("mean", test.mean(0))]
    lines.append(["median size", *(f"{each:,.0f}" for each in np.median(size, 0))])
    lines.append(["mean seconds", *(f"{each:.0f}" for each in seconds.mean(0))])
    table = markdown_table(["data set", *(CAPTIONS.get(method, f"`{method}`") for method in methods)], lines)
    return f"{table}\n\nThe published HCLT has a mean of {np.mean([float(best[name]['hclt']) for name in runs]):.2f}."
