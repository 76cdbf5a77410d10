"""Turns the finished pieces of speed.py into the blocks of docs/performance.md."""

from statistics import geometric_mean, mean, median
from typing import Any

from experiments.records import ROOT, markdown_table, replace_block


def seconds(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def write(done: dict[str, Any]) -> None:
    for name, make in {
        "trees": trees,
        "dags": dags,
        "dense": dense,
        "cores": cores,
        "others": others,
        "leaves": leaves,
        "sequences": sequences,
        "first": first_answers,
        "scale": scale,
        "queries": queries,
        "tools": tools,
        "posteriors": posteriors,
        "networks": networks,
        "search": search,
        "steps": steps,
        "machine": machine,
    }.items():
        try:
            replace_block(ROOT / "docs" / "performance.md", name, make(done))
        except KeyError as error:
            print(f"the table '{name}' is not rewritten, since the piece {error} is not finished")


def beside_yardsticks(title: str, runs: dict[str, dict[str, float]]) -> str:
    keys = ("plain", "C", "xla")
    rows = [
        [name, *(seconds(run[key]) for key in (*keys, "native")), *(f"{run[key] / run['native']:.1f}" for key in keys)]
        for name, run in runs.items()
    ]
    means = [f"**{geometric_mean(run[key] / run['native'] for run in runs.values()):.1f}**" for key in keys]
    header = [title, "plain JAX", "C", "XLA", "native", "plain ÷ native", "C ÷ native", "XLA ÷ native"]
    return markdown_table(header, [*rows, ["**geometric mean**", *[""] * 4, *means]])


def trees(done: dict[str, Any]) -> str:
    names = ("nltcs", "plants", "jester.spncc", "book", "ad")
    return beside_yardsticks("tree", {name: done[f"zhao/{name}.spn.txt"] for name in names})


def dags(done: dict[str, Any]) -> str:
    return beside_yardsticks("PSDD", {name: done[f"psdd/{name}.psdd"] for name in ("ad", "bnetflix", "kdd-6k")})


def dense(done: dict[str, Any]) -> str:
    alone, cirkit = ("its products alone", "products alone"), ("an epoch of cirkit", "cirkit")
    hand, in_c = ("by hand", "by hand"), ("C", "C")
    works = {
        "`hclt` of 32 latents, 4,096 rows of plants": ("hclt32", [cirkit, alone]),
        "of 128 latents": ("hclt128", [alone]),
        "`hclt` of 16 latents, 4,096 images": ("leaves/hclt16", [hand, in_c]),
        "of 32 latents": ("leaves/hclt32", [hand, in_c]),
        "quad-graph, CP of 32 units, 4,096 images": ("images/quad graph", [(cirkit[0], "cirkit seconds"), alone]),
        "quad-tree, Tucker of 16 units, tied leaves": ("images/tucker", [alone]),
        "256 Gaussians over 64 columns, 20,480 rows": ("leaves/gaussians", [hand, ("scikit-learn", "scikit-learn")]),
        "`hmm` of 64 states and 2,000 symbols, 2,048 sequences of 32": ("blocks/small hmm", [hand, ("hmmlearn",) * 2]),
        "of 1,024 states and 50,257 symbols": ("blocks/large hmm", [hand]),
        "a gradient step in which each of 256 rows has its own 16 products of 20 bits": (
            "blocks/network of bits",
            [hand],
        ),
        "the same, of Gaussians": ("blocks/network of reals", [hand]),
    }
    rows = []
    for work, (piece, yardsticks) in works.items():
        run = done[piece]
        for index, (name, key) in enumerate(yardsticks):
            own = [""] * 3 if index else [work, seconds(run.get("xla")), seconds(run["native"])]
            rows.append([*own, name, seconds(run[key]), f"{run[key] / run['native']:.2f}"])
    return markdown_table(["work", "XLA", "native", "beside", "seconds", "÷ native"], rows)


def cores(done: dict[str, Any]) -> str:
    works = {
        "tree": "a pass on `zhao/plants`",
        "psdd": "on `psdd/bnetflix`",
        "hclt": "on `hclt` of 64 latents on plants",
        "images": "on `hclt` of 32 latents on 4,096 images",
        "epochs": "a whole `fit` of six epochs on plants, in batches of 1,024, with its compiling",
    }
    times = {work: (done["cores"][f"{key} one"], done["cores"][f"{key} all"]) for key, work in works.items()}
    rows = [
        [work, seconds(one), seconds(all_cores), f"{one / all_cores:.2f}"] for work, (one, all_cores) in times.items()
    ]
    return markdown_table(["work", "one core", f"{done['machine']['cores']} cores", "ratio"], rows)


def leaves(done: dict[str, Any]) -> str:
    domains, rows = done["leaves/domains"], []
    for kind in ("tables", "indicators", "histograms"):
        work = f"16 {'sums of ' * (kind == 'indicators')}{kind} of 20,000 values, 200,000 rows"
        rows.append((work, domains[f"{kind} 20000"], "of 200 values", domains[f"{kind} 200"]))
    return comparisons(rows)


def others(done: dict[str, Any]) -> str:
    images, plants, completion = done["leaves/images"], done["leaves/draws"], done["images/completion"]
    a_row, epoch = images["pass"] / images["rows"], "`fit`'s epoch of stepwise EM on it: 8,192 images in batches of 256"
    rows = [
        (
            "building `hclt` of 16 latents from 57,000 images",
            images["build"],
            "a pass on as many",
            a_row * images["all rows"],
        ),
        (f"{epoch}, and their score", images["epoch"], "a pass", images["pass"]),
        ("20,000 samples from it", images["draws"], "a pass on as many", a_row * 20_000),
        ("20,000 samples from `zhao/plants`", plants["draws"], "a pass on as many", plants["pass"]),
    ]
    for query in ("sample", "mpe", "mean"):
        work = f"`{query}` of 100 lower halves, on the quad-graph"
        rows.append((work, completion[query], "a pass on 100 images", completion["pass"]))
    return comparisons(rows)


def comparisons(rows: list[tuple[str, float, str, float]]) -> str:
    cells = [
        [work, seconds(ours), beside, seconds(theirs), f"{ours / theirs:.2f}"] for work, ours, beside, theirs in rows
    ]
    return markdown_table(["work", "seconds", "beside", "seconds", "ratio"], cells)


def sequences(done: dict[str, Any]) -> str:
    large = done["blocks/large hmm"]
    rows = [
        ["that larger `hmm`: build, plan, compile and a step", f"{large['build and first step']:.0f} s", large["peak"]]
    ]
    for length in (10_000, 100_000):
        run = done[f"blocks/length {length}"]
        work = f"8 states, one sequence of {length:,}: build and four iterations; one more"
        rows.append([work, f"{run['all']:.0f} s; {run['iteration']:.2f} s", run["memory"]])
    run, work = done["blocks/word"], "256 states and 2,000 symbols × an automaton of 20 states for a word, length 32"
    work += f": the product; 1,000 samples, {run['accepted']:.0%} accepted"
    rows.append([work, f"{run['product']:.0f} s; {run['draws']:.0f} s", run["peak"]])
    return markdown_table(["work", "time", "peak GB"], [[*row[:2], f"{row[2]:.1f}"] for row in rows])


def first_answers(done: dict[str, Any]) -> str:
    circuits = {"learn_spn": "`learn_spn` of nltcs", "hclt": "`hclt` of plants", "psdd": "`psdd/nltcs`"}
    rows = [
        [
            name,
            *(
                seconds(done[f"first/{key}/{backend}"][work])
                for work in ("five", "update", "one row")
                for backend in ("native", "xla")
            ),
        ]
        for key, name in circuits.items()
    ]
    works = ("five first calls", "first jitted update", "later `log_prob` of one row")
    return markdown_table(["circuit", *(cell for work in works for cell in (f"{work}: native", "XLA"))], rows)


def scale(done: dict[str, Any]) -> str:
    chains, scaling, largest = done["chains"], done["scaling"], done["largest"]
    rows = [
        [
            "first call on a two-state chain over 100 and over 2,000 variables",
            f"{chains['100 first']:.1f} s and {chains['2000 first']:.1f} s",
        ],
        ["ten times the rows (2,000 to 20,000)", f"{scaling['rows'] / scaling['base']:.1f} times the time"],
        [
            "ten times the edges (a tree of size 146,000 to one of 1.46 million)",
            f"{scaling['edges'] / scaling['base']:.1f} times the time",
        ],
        [
            "peak memory beside the data, `fit` on 200,000 and on 2 million rows of 910",
            " and ".join(f"{peak:.2f} GB" for peak in done["memory"].values()),
        ],
        [
            f"a tree of size {largest['size']:,}: build, save, load",
            ", ".join(f"{largest[key]:.1f} s" for key in ("build", "save", "load")),
        ],
        [
            "the same: plan, compile and first pass; then an iteration on 1,000 rows",
            f"{largest['first']:.0f} s; {largest['iteration']:.1f} s",
        ],
        ["the same: peak memory", f"{largest['peak']:.1f} GB"],
    ]
    return markdown_table(["work", "result"], rows)


def queries(done: dict[str, Any]) -> str:
    times = done["queries"]
    rows = [[f"`{name}`", f"{time / times['expected_counts']:.1f}"] for name, time in times.items() if " " not in name]
    return markdown_table(["query", "time, in passes"], rows)


def tools(done: dict[str, Any]) -> str:
    rows = []
    for name in ("nltcs", "plants", "jester.spncc"):
        runs = {tool: done[f"{tool}/zhao/{name}.spn.txt"] for tool in ("spflow", "deeprob")}
        cells = [
            cell for tool, run in runs.items() for cell in (seconds(run[tool]), f"{run[tool] / run['native']:,.0f}")
        ]
        rows.append([name, *cells, f"{max(run['largest difference'] for run in runs.values()):.0e}"])
    return markdown_table(
        ["model", "SPFlow", "÷ jspn", "DeeProb-kit", "÷ jspn", "largest difference in a row's log-likelihood"], rows
    )


def _pieces_under(prefix: str, done: dict[str, Any]) -> dict[str, Any]:
    if not (found := {name.removeprefix(prefix): run for name, run in done.items() if name.startswith(prefix)}):
        raise KeyError(prefix)
    return dict(sorted(found.items(), key=lambda item: item[1]["edges"]))


def posteriors(done: dict[str, Any]) -> str:
    runs = _pieces_under("networks/posteriors/", done)
    ratios = {name: (1024 * run["pyAgrum"] / run["all"], run["pyAgrum"] / run["one"]) for name, run in runs.items()}
    rows = [
        [name, f"{run['edges']:,}", *map(seconds, (run["pyAgrum"], run["all"], run["one"])), *_ratios(*ratios[name])]
        for name, run in runs.items()
    ]
    means = [f"**{ratio}**" for ratio in _ratios(*map(geometric_mean, zip(*ratios.values(), strict=True)))]
    header = ["network", "edges", "pyAgrum, a row", "jspn, 1,024 rows", "one row", "times as fast: 1,024", "one"]
    return markdown_table(header, [*rows, ["**geometric mean**", *[""] * 4, *means]])


def _ratios(of_many: float, of_one: float) -> list[str]:
    return [f"{of_many:,.0f}", f"{of_one:.1f}"]


def networks(done: dict[str, Any]) -> str:
    em, runs = done["networks/em"], _pieces_under("networks/first/", done)
    rows = [[name, f"{run['edges']:,}", seconds(run["seconds"]), f"{run['peak']:.1f}"] for name, run in runs.items()]
    table = markdown_table(["from the file to the first posteriors", "edges", "seconds", "peak GiB"], rows)
    return (
        f"{table}\n\nAn iteration of EM on alarm, with 10,000 rows and 30% of their cells missing, takes "
        f"{seconds(em['native'])} s, and in pyAgrum {seconds(em['pyAgrum'])} s: {em['pyAgrum'] / em['native']:,.0f} "
        f"times as long.\nAfter {em['iterations']} from the same start, the mean log-likelihoods are "
        f"{em['score']:.4f} and {em['pyAgrum score']:.4f}."
    )


def search(done: dict[str, Any]) -> str:
    works = {
        "trees": ("the five Zhao trees", "30%, 30%"),
        "whole rows": ("the same, one problem each", "all, none"),
        "dags": ("`psdd/nltcs`, `psdd/kdd-6k`, and `hclt` of 16 latents trained on plants", "30%, 30%"),
        "networks": ("alarm, hepar2 and insurance", "20%, 30%"),
        "ten best": ("the 10 best, on `zhao/plants`", "30%, 30%"),
    }
    rows = []
    for key, titles in works.items():
        if not (runs := [run for name, run in done.items() if name.startswith(f"search/{key}/")]):
            raise KeyError(f"search/{key}")
        times, proved, gains = ([each for run in runs for each in run[name]] for name in ("seconds", "proved", "gain"))
        missed = [gain for gain in gains if gain > 1e-4]
        shortfall = f"{mean(missed):.2f}, {max(missed):.2f}" if missed else ""
        counts = f"{sum(proved)} of {len(proved)}", seconds(median(times)), seconds(max(times)), str(len(missed))
        rows.append([*titles, *counts, shortfall])
    header = ["circuit", "asked, seen", "proved", "median seconds", "most", "`mpe` not best", "by nats: mean, most"]
    return markdown_table(header, rows)


def steps(done: dict[str, Any]) -> str:
    step, gaussians, starts = (done[f"steps/{name}"] for name in ("filter", "gaussians", "starts"))
    guides = {states: done[f"steps/lookahead {states}"] for states in (256, 4096)}
    works = [
        ("a filter step of 64 states, inside `scan`", step["jspn"], "by hand", step["by hand"]),
        *(
            (
                f"`lookahead`: {states:,} states, 50,257 symbols, five phrases",
                run["jspn"],
                "two rows times the emissions",
                run["product"],
            )
            for states, run in guides.items()
        ),
        (
            "an iteration of 16 states and three Gaussian channels, 200 sequences of 200",
            gaussians["jspn"],
            "hmmlearn",
            gaussians["hmmlearn"],
        ),
        ("building it and a `fit` of 30, in a fresh process", gaussians["fit"], "hmmlearn", gaussians["hmmlearn fit"]),
    ]
    rows = [
        [work, seconds(ours), beside, seconds(theirs), f"{ours / theirs:.2f}"] for work, ours, beside, theirs in works
    ]
    set_up = " and ".join(f"{run['set up']:.1f} s" for run in guides.values())
    peaks = " and ".join(f"{run['peak']:.1f} GiB" for run in guides.values())
    return (
        f"{markdown_table(['work', 'seconds', 'beside', 'seconds', 'ratio'], rows)}\n\n"
        f"The two guides take {set_up} to their first answer, and their processes {peaks}. An `automaton` of 16 states "
        f"over as many symbols, of length 32, takes {done['steps/automaton']['seconds']:.2f} s.\n"
        f"On twenty seeded Gaussian problems, the mean log-likelihood of a step after `fit` is {starts['jspn']:.3f}, "
        f"and from hmmlearn's own start {starts['hmmlearn']:.3f}."
    )


def machine(done: dict[str, Any]) -> str:
    return "Measured on an {processor}, with {kernel}, Python {python} and JAX {jax}, in float32.".format(
        **done["machine"]
    )
