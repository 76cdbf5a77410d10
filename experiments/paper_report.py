"""Turns the finished runs of paper.py into a table, figures, and the blocks of docs/results.md."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jspn
from experiments.records import RESULTS, ROOT, SHARED, Records, markdown_table, published, replace_block, write_csv

RULES = ("pgd", "eg", "sma", "cccp")
Runs = dict[str, dict[str, Any]]


def write(results: Path) -> None:
    runs = {name: Records(results / "paper" / f"{name}.json").done for name in (*jspn.datasets.NAMES, "digits")}
    runs = {name: run for name, run in runs.items() if "finished" in run}
    rows = [summary(name, run) for name, run in runs.items()]
    write_csv(results / "paper.csv", rows)
    for file, protocol, axis in [
        ("iterations", "converge", "iteration"),
        ("seconds", "converge", "seconds"),
        ("schedule", "schedule", "iteration"),
    ]:
        panels(runs, protocol, axis).savefig(results / f"paper-{file}.png", dpi=90)
    print(
        markdown_table(
            ["data set", "LearnSPN", "CCCP"], [[row["dataset"], row["test_learnspn"], row["test_cccp"]] for row in rows]
        )
    )
    if results == RESULTS and (SHARED / "paper").is_dir() and "digits" not in runs:
        paper = {name: {key: float(row[key]) for key in list(row)[2:]} for name, row in published("tables.csv").items()}
        for name, text in blocks(
            runs, [row | {f"paper_{k}": v for k, v in paper[row["dataset"]].items()} for row in rows]
        ).items():
            replace_block(ROOT / "docs" / "results.md", name, text)


def summary(name: str, run: dict[str, Any]) -> dict[str, Any]:
    tuned, plain, learned = run[f"fine-tune {run['smoothing']}"], run["fine-tune 0.001"], run["learnspn"]
    row = {"dataset": name, "size": learned["size"], "parameters": learned["parameters"]}
    row |= {"test_learnspn": learned["test"], "test_cccp": tuned["test"], "test_cccp_paper_smoothing": plain["test"]}
    row |= {f"train_{rule}": run[f"converge {rule}"]["train"][-1] for rule in RULES}
    row |= {f"iterations_{rule}": len(run[f"converge {rule}"]["train"]) - 1 for rule in RULES}
    row |= {f"seconds_{rule}": run[f"converge {rule}"]["seconds"] for rule in RULES}
    row |= {"seconds_learnspn": learned["learning"], "cccp_smoothing": run["smoothing"]}
    row |= {f"learnspn_{key}": value for key, value in run["settings"].items()}
    row = {key: round(value, 4) if isinstance(value, float) else value for key, value in row.items()}
    return row | {"wilcoxon_p": f"{tuned['p']:.3g}", "wilcoxon_p_paper_smoothing": f"{plain['p']:.3g}"}


def panels(runs: Runs, protocol: str, axis: str) -> Figure:
    columns = min(len(runs), 5)
    figure = Figure((3.1 * columns + 0.5, 2.3 * -(-len(runs) // columns) + 0.8), layout="constrained")
    axes = figure.subplots(-(-len(runs) // columns), columns, squeeze=False).ravel()
    for ax, (name, run) in zip(axes, runs.items(), strict=False):
        for rule in RULES:
            curve = run[f"{'converge' if rule == 'cccp' else protocol} {rule}"]
            ax.plot(
                curve["times"] if axis == "seconds" else range(len(curve["train"])),
                np.negative(curve["train"]),
                label=rule.upper(),
            )
        start, best = -curve["train"][0], -max(curve["train"])
        ax.set(title=name, ylim=(best - 0.05 * (start - best), start + 0.1 * (start - best)))
    for ax in axes[len(runs) :]:
        ax.remove()
    figure.supxlabel("CPU seconds on one core, compilation included" if axis == "seconds" else "iteration")
    figure.supylabel("negative mean training log-likelihood")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def falls(curve: dict[str, Any]) -> float:
    """How many steps lowered the likelihood by more than rounding. A run that overflowed is worst."""
    train = np.array(curve["train"])
    return np.inf if curve["reason"] == "diverged" else int((np.diff(train) < -1e-6 * np.abs(train[1:])).sum())


def claims(runs: Runs, rows: list[dict[str, Any]]) -> str:
    def steadiness(row: dict[str, Any], rule: str) -> float:
        return falls(runs[row["dataset"]][f"schedule {rule}"])

    def reaches(row: dict[str, Any], rule: str) -> bool:
        """Whether CCCP passes that rule's final likelihood in fewer iterations than the rule took."""
        return (
            max(runs[row["dataset"]]["converge cccp"]["train"][: row[f"iterations_{rule}"]], default=-np.inf)
            >= row[f"train_{rule}"]
        )

    others = RULES[:3]
    tests = {
        "CCCP ends highest on train": lambda r: all(r["train_cccp"] > r[f"train_{k}"] for k in others),
        "CCCP stops after the fewest iterations": lambda r: all(
            r["iterations_cccp"] < r[f"iterations_{k}"] for k in others
        ),
        "CCCP passes each other rule's final likelihood in fewer iterations": lambda r: all(
            reaches(r, k) for k in others
        ),
        "CCCP takes the least time": lambda r: all(r["seconds_cccp"] < r[f"seconds_{k}"] for k in others),
        "CCCP never falls": lambda r: not falls(runs[r["dataset"]]["converge cccp"]),
        "SMA falls less often than both PGD and EG (author's schedule)": lambda r: all(
            steadiness(r, "sma") < steadiness(r, k) for k in ("pgd", "eg")
        ),
        "SMA falls less often than PGD (author's schedule)": lambda r: steadiness(r, "sma") < steadiness(r, "pgd"),
        "SMA falls more often than EG (author's schedule)": lambda r: steadiness(r, "sma") > steadiness(r, "eg"),
        "SMA ends above both PGD and EG (line search)": lambda r: r["train_sma"] > max(r["train_pgd"], r["train_eg"]),
        "Fine-tuning raises the test likelihood, with the paper's smoothing": lambda r: (
            r["test_cccp_paper_smoothing"] > r["test_learnspn"]
        ),
        "Fine-tuning raises it, with validated smoothing": lambda r: r["test_cccp"] > r["test_learnspn"],
        "CCCP beats the quoted ID-SPN, with the paper's smoothing": lambda r: (
            r["test_cccp_paper_smoothing"] > r["paper_ll_idspn"]
        ),
        "CCCP beats the quoted ID-SPN, with validated smoothing": lambda r: r["test_cccp"] > r["paper_ll_idspn"],
    }
    return markdown_table(
        ["statement", f"data sets of {len(rows)}"], [[text, sum(map(test, rows))] for text, test in tests.items()]
    )


def marked(result: dict[str, Any]) -> str:
    """A test likelihood after fine-tuning, with an arrow if it differs significantly from that before."""
    return f"{result['test']:.3f}" + (" ↑" if result["direction"] > 0 else " ↓") * (result["p"] < 0.05)


def blocks(runs: Runs, rows: list[dict[str, Any]]) -> dict[str, str]:
    quoted = ["paper_ll_learnspn", "paper_ll_cccp", "paper_ll_idspn"]
    scores = [
        [
            r["dataset"],
            f"{r['test_learnspn']:.3f}",
            *(marked(runs[r["dataset"]][f"fine-tune {smoothing}"]) for smoothing in (0.001, r["cccp_smoothing"])),
            *(f"{r[k]:.3f}" for k in quoted),
        ]
        for r in rows
    ]
    means = [
        "**mean**",
        *(
            f"**{np.mean([r[k] for r in rows]):.3f}**"
            for k in ["test_learnspn", "test_cccp_paper_smoothing", "test_cccp", *quoted]
        ),
    ]
    worst = max(rows, key=lambda r: r["test_cccp"] / r["paper_ll_cccp"])
    sizes = ["size", "parameters", "seconds_learnspn", "paper_size_learnspn", "paper_parameters"]
    times = [f"{source}seconds_{rule}" for source in ("", "paper_") for rule in RULES]
    total = sum(
        piece["seconds"]
        for run in runs.values()
        for piece in run.values()
        if isinstance(piece, dict) and "seconds" in piece
    )
    about = next(iter(runs.values()))["machine"]

    def numbers(keys: list[str]) -> list[list[str]]:
        return [[r["dataset"], *(f"{r[key]:,.0f}" for key in keys)] for r in rows]

    return {
        "claims": claims(runs, rows),
        "scores": markdown_table(
            [
                "data set",
                "LearnSPN",
                "CCCP, 0.001",
                "CCCP, validated",
                "paper: LearnSPN",
                "paper: CCCP",
                "ID-SPN (quoted)",
            ],
            [*scores, means],
        )
        + f"\n\nRelative to the paper's CCCP, the weakest result is {worst['dataset']}, "
        f"at {1 - worst['test_cccp'] / worst['paper_ll_cccp']:+.1%}.",
        "sizes": markdown_table(
            ["data set", "size", "parameters", "seconds to learn", "paper: size", "paper: parameters"], numbers(sizes)
        ),
        "times": markdown_table(
            ["data set", *(f"{source}{rule.upper()}" for source in ("", "paper: ") for rule in RULES)],
            [*numbers(times), ["**total**", *(f"**{sum(r[key] for r in rows):,.0f}**" for key in times)]],
        ),
        "machine": f"The runs on {len(runs)} data sets took {total / 60:.0f} minutes of CPU time, "
        f"shared between {about['cores']} cores of an {about['processor']}, "
        f"with Python {about['python']}, JAX {about['jax']}, NumPy {about['numpy']} and SciPy {about['scipy']}.",
    }
