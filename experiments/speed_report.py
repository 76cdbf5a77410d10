"""Turns the finished pieces of speed.py into the blocks of docs/performance.md."""

from statistics import geometric_mean
from typing import Any

from experiments.records import ROOT, markdown_table, replace_block


def seconds(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def write(done: dict[str, Any]) -> None:
    for name, make in {
        "trees": trees,
        "dags": dags,
        "dense": dense,
        "batches": batches,
        "leaves": leaves,
        "regions": regions,
        "blocks": blocks,
        "sequences": sequences,
        "first": first_answers,
        "scale": scale,
        "queries": queries,
        "tools": tools,
        "machine": machine,
    }.items():
        try:
            replace_block(ROOT / "docs" / "performance.md", name, make(done))
        except KeyError as error:
            print(f"the table '{name}' is not rewritten, since the piece {error} is not finished")


def trees(done: dict[str, Any]) -> str:
    runs = {name: done[f"zhao/{name}.spn.txt"] for name in ("nltcs", "plants", "jester.spncc", "book", "ad")}
    ratios = [("plain", "one"), ("plain", "two"), ("native", "two"), ("one", "two")]
    rows = [
        [
            name,
            *(seconds(run[key]) for key in ("plain", "native", "one", "two")),
            *(f"{run[a] / run[b]:.2f}" for a, b in ratios),
        ]
        for name, run in runs.items()
    ]
    means = [f"**{geometric_mean(run[a] / run[b] for run in runs.values()):.2f}**" for a, b in ratios]
    header = [
        "model",
        "plain JAX",
        "C",
        "jspn, 1 device",
        "jspn, 2 devices",
        "plain ÷ 1",
        "plain ÷ 2",
        "C ÷ 2",
        "1 ÷ 2",
    ]
    return markdown_table(header, [*rows, ["**geometric mean**", *[""] * 4, *means]])


def dags(done: dict[str, Any]) -> str:
    runs = {name: done[f"psdd/{name}.psdd"] for name in ("ad", "bnetflix", "kdd-6k")}
    ratios = [("plain", "two"), ("plain first", "two first")]
    rows = [
        [
            name,
            *(cell for a, b in ratios for cell in (seconds(run[a]), seconds(run[b]), f"{run[a] / run[b]:.1f}")),
            f"{run['one'] / run['two']:.2f}",
        ]
        for name, run in runs.items()
    ]
    return markdown_table(
        ["PSDD", "plain JAX", "jspn", "ratio", "plain, first call", "jspn, first call", "ratio", "1 ÷ 2 devices"], rows
    )


def dense(done: dict[str, Any]) -> str:
    rows = []
    for name in ("plants", "bnetflix"):
        small, large = done[f"hclt32/{name}"], done[f"hclt128/{name}"]
        ours, peak = large["flops"] / 1e9, large["matmul flops"] / 1e9
        share = f"{ours:.0f} of {peak:.0f} ({ours / peak:.0%})"
        rows.append(
            [
                name,
                seconds(small["cirkit"]),
                seconds(small["two"]),
                f"{small['cirkit'] / small['two']:.1f}",
                seconds(large["two"]),
                share,
            ]
        )
    return markdown_table(
        ["data", "32 latents: cirkit", "jspn", "ratio", "128 latents: jspn", "GFLOP/s, of `jnp.matmul`'s"], rows
    )


def leaves(done: dict[str, Any]) -> str:
    gaussians, domains, images = (done[f"leaves/{name}"] for name in ("gaussians", "domains", "images"))
    plants, a_row = done["leaves/draws"], images["pass"] / images["rows"]
    mixture = "256 Gaussians over 64 columns, 20,480 rows"
    rows = [
        (mixture, gaussians["jspn"], "by hand", gaussians["by hand"]),
        ("the same", gaussians["jspn"], "an iteration of scikit-learn", gaussians["scikit-learn"]),
    ]
    for latents in (16, 32):
        run = done[f"leaves/hclt{latents}"]
        rows.append((f"`hclt` of {latents} latents, 2,048 images", run["jspn"], "by hand", run["by hand"]))
    for kind in ("tables", "indicators", "histograms"):
        work = f"16 {'sums of ' * (kind == 'indicators')}{kind} of 20,000 values, 200,000 rows"
        rows.append((work, domains[f"{kind} 20000"], "of 200 values", domains[f"{kind} 200"]))
    rows += [
        (
            "building `hclt` of 16 latents from 57,000 images",
            images["build"],
            "a pass, scaled to as many",
            a_row * images["all rows"],
        ),
        (
            "`fit`'s epoch of stepwise EM on it: 8,192 images in batches of 256, and their score",
            images["epoch"],
            "a pass",
            images["pass"],
        ),
        ("20,000 draws from it", images["draws"], "a pass, scaled to as many", a_row * 20_000),
        ("20,000 draws from `zhao/plants`", plants["draws"], "a pass on as many rows", plants["pass"]),
    ]
    return comparisons(rows)


def comparisons(rows: list[tuple[str, float, str, float]]) -> str:
    cells = [
        [work, seconds(ours), beside, seconds(theirs), f"{ours / theirs:.2f}"] for work, ours, beside, theirs in rows
    ]
    return markdown_table(["work", "seconds", "beside", "seconds", "ratio"], cells)


def regions(done: dict[str, Any]) -> str:
    graph, tucker, completion = (done[f"images/{name}"] for name in ("quad graph", "tucker", "completion"))
    rows = [
        ("quad-graph, CP of 32 units, 4,096 images", graph["jspn"], "an epoch of cirkit", graph["cirkit seconds"]),
        ("the same", graph["jspn"], "its products alone", graph["products alone"]),
        ("quad-tree, Tucker of 16 units, tied leaves", tucker["jspn"], "its products alone", tucker["products alone"]),
    ]
    for query in ("sample", "mpe", "mean"):
        work = f"`{query}` of 100 lower halves, on the quad-graph"
        rows.append((work, completion[query], "a pass on 100 images", completion["pass"]))
    return comparisons(rows)


def blocks(done: dict[str, Any]) -> str:
    small = "`hmm` of 64 states and 2,000 symbols, 2,048 sequences of 32"
    lines = [
        (small, "small hmm", "by hand"),
        ("the same", "small hmm", "hmmlearn"),
        ("1,024 states and 50,257 symbols", "large hmm", "by hand"),
        (
            "a gradient step in which each of 256 rows has its own mixture: 16 products of 20 bits",
            "network of bits",
            "by hand",
        ),
        ("the same, of Gaussians", "network of reals", "by hand"),
    ]
    times = [
        (work, done[f"blocks/{piece}"]["jspn"], beside, done[f"blocks/{piece}"][beside])
        for work, piece, beside in lines
    ]
    return comparisons(times)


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
    work += f": the product; 1,000 draws, {run['accepted']:.0%} accepted"
    rows.append([work, f"{run['product']:.0f} s; {run['draws']:.0f} s", run["peak"]])
    return markdown_table(["work", "time", "peak GB"], [[*row[:2], f"{row[2]:.1f}"] for row in rows])


def first_answers(done: dict[str, Any]) -> str:
    times = done["first answers"]
    works = {
        "first": "five first calls on a circuit of seven nodes",
        "second": "then on a different one of 13",
        "one row": "a later `log_prob` of one row",
        "many rows": "a later `log_prob` of 10,000 rows",
    }
    return markdown_table(["work", "seconds"], [[work, seconds(times[key])] for key, work in works.items()])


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
    for name in ("nltcs", "plants", "jester.spncc", "book", "ad"):
        runs = {tool: done[key] for tool in ("spflow", "deeprob") if (key := f"{tool}/zhao/{name}.spn.txt") in done}
        if not runs:
            raise KeyError(f"deeprob/zhao/{name}.spn.txt")
        cells = []
        for tool in ("spflow", "deeprob"):
            run = runs.get(tool)
            cells += [seconds(run[tool]), f"{run[tool] / run['two']:,.0f}"] if run else ["not measured", ""]
        rows.append([name, *cells, f"{max(run['largest difference'] for run in runs.values()):.0e}"])
    return markdown_table(
        ["model", "SPFlow", "÷ jspn", "DeeProb-kit", "÷ jspn", "largest difference in a row's log-likelihood"], rows
    )


def batches(done: dict[str, Any]) -> str:
    rows = []
    for dataset in ("plants", "bnetflix"):
        for key, name in {"em": "stepwise EM", "adam": "Adam"}.items():
            one, two = (done[f"batches/{dataset}"][f"{key} {count}"] for count in (1, 2))
            rows.append([f"{dataset}, {name}", seconds(one), seconds(two), f"{one / two:.2f}"])
    return markdown_table(["an epoch", "1 device", "2 devices", "ratio"], rows)


def machine(done: dict[str, Any]) -> str:
    used = done["machine"]
    where = "{cores} cores of an {processor}"
    if used["platform"] != "cpu":
        where = "{devices} × {device}, beside " + where
    return f"Measured on {where}, with Python {{python}} and JAX {{jax}}, in float32.".format(**used)
