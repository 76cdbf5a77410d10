"""Turns the finished runs of quality.py into quality.csv and the blocks of docs/models.md."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import jspn
from experiments.records import RESULTS, ROOT, SHARED, Records, markdown_table, published, replace_block, write_csv

Runs = dict[str, dict[str, Any]]
CAPTIONS = {
    "learn_spn bagged": '`learn_spn`, `leaves="chow_liu", min_rows=100, bags=4`',
    "continuous_mixture chow_liu": '`continuous_mixture`, `components="chow_liu", num_components=256`',
}


def finished(results: Path, part: str) -> Runs:
    runs = {
        name: Records(results / "quality" / part / f"{name}.json").done for name in (*jspn.datasets.NAMES, "digits")
    }
    return {name: run for name, run in runs.items() if "machine" in run}


def write(results: Path) -> None:
    auto, hclt, structures = (finished(results, part) for part in ("auto", "hclt", "structures"))
    chosen = {name: run[f"hclt {run['num_latents']}"] for name, run in hclt.items()}
    rows = [summary(name, run["auto"], chosen.get(name)) for name, run in auto.items()]
    if not rows:
        return
    write_csv(results / "quality.csv", rows)
    print(markdown_table(list(rows[0])[:4], [list(row.values())[:4] for row in rows]))
    if results == RESULTS and (SHARED / "paper").is_dir() and "digits" not in auto | hclt | structures:
        best, paper = (published(file) for file in ("best_published.csv", "tables.csv"))
        blocks = {
            "machine": about(auto),
            "auto": of_auto(auto, best, paper),
            "structures": alone(auto, chosen, structures, best),
        }
        for name, text in blocks.items():
            replace_block(ROOT / "docs" / "models.md", name, text)


def summary(name: str, run: dict[str, Any], hclt: dict[str, Any] | None) -> dict[str, Any]:
    row = {"dataset": name, "test_ll": round(run["test"], 4), "size": run["size"], "seconds": run["seconds"]}
    row |= {"valid_ll": round(run["valid"], 4), "log_partition": f"{run['log_partition']:.1e}"}
    return row | {"test_ll_hclt": "" if hclt is None else round(hclt["test"], 4)}


def about(auto: Runs) -> str:
    machine = next(iter(auto.values()))["machine"]
    text = (
        f"Seconds are the CPU time of a process held to one core of an {machine['processor']}, compilation included, "
        f"with Python {machine['python']} and JAX {machine['jax']}. Every model of `auto` has a log partition within "
        f"{max(abs(run['auto']['log_partition']) for run in auto.values()):.0e} of 0."
    )
    totals = {name: run["auto"].get("total_probability") for name, run in auto.items()}
    return text + "".join(
        f" On {name} its probabilities sum to {total:.6f} over all rows." for name, total in totals.items() if total
    )


def of_auto(auto: Runs, best: Runs, paper: Runs) -> str:
    def heaviest(trials: list[list[Any]]) -> str:
        shares: Counter[str] = Counter()
        for trial in map(jspn.Trial._make, trials):
            shares[trial.method.partition(",")[0]] += trial.weight
        return "`{}`, {:.0%}".format(*shares.most_common(1)[0])

    runs = {name: run["auto"] for name, run in auto.items()}
    ours, sizes, seconds = (np.array([run[key] for run in runs.values()]) for key in ("test", "size", "seconds"))
    theirs = np.array([float(best[name]["test_ll"]) for name in runs])
    papers = np.array([max(float(paper[name][key]) for key in ("ll_cccp", "ll_idspn")) for name in runs])
    lines = [
        [
            name,
            f"**{a:.3f}**" if a >= b else f"{a:.3f}",
            f"{b:.2f}",
            f"{run['size']:,}",
            f"{run['seconds']:.0f}",
            heaviest(run["trials"]),
        ]
        for (name, run), a, b in zip(runs.items(), ours, theirs, strict=True)
    ]
    means = ["mean", f"{ours.mean():.3f}", f"{theirs.mean():.2f}", f"{sizes.mean():,.0f}", f"{seconds.mean():.0f}", ""]
    table = markdown_table(["data set", "`auto`", "published", "size", "seconds", "most weight"], [*lines, means])
    return (
        f"{table}\n\n`auto` is at or above that column on {(ours >= theirs).sum()} of {len(runs)} data sets "
        "(bold), and at or above both the CCCP and the ID-SPN column of [the paper](paper.md) "
        f"on {(ours >= papers).sum()}."
    )


def alone(auto: Runs, hclt: Runs, structures: Runs, best: Runs) -> str:
    def line(method: str, runs: list[dict[str, Any]]) -> list[str]:
        test, size, seconds = ([run[key] for run in runs] for key in ("test", "size", "seconds"))
        costs = [f"{np.median(size):,.0f}", f"{np.mean(seconds):.0f}"]
        return [CAPTIONS.get(method, f"`{method}`"), *(f"{each:.2f}" for each in [*test, np.mean(test)]), *costs]

    runs = {
        name: structures[name] | {"hclt": hclt[name]} | auto[name]
        for name in structures
        if name in hclt and name in auto
    }
    methods = [method for method in next(iter(runs.values()), {}) if method != "machine"]
    table = markdown_table(
        ["structure", *runs, "mean", "median size", "mean seconds"],
        [line(method, [run[method] for run in runs.values()]) for method in methods],
    )
    if not hclt:
        return table
    ours, theirs = np.mean([(run["test"], float(best[name]["hclt"])) for name, run in hclt.items()], axis=0)
    means = f"`hclt` has a mean of {ours:.2f}, and the published HCLT column {theirs:.2f}"
    return f"{table}\n\nOver {len(hclt)} data sets, {means}."
