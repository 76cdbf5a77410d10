"""DeeProb-kit's JSON: a NetworkX node-link graph whose links point from child to parent."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from jspn.errors import FormatError, StructureError
from jspn.formats.text import Source
from jspn.graph.dag import SUM
from jspn.graph.scopes import scopes_of
from jspn.graph.size import require_memory
from jspn.leaves.base import Leaf
from jspn.leaves.bernoulli import Bernoulli
from jspn.leaves.categorical import Categorical
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.histogram import Histogram
from jspn.leaves.indicator import Indicator
from jspn.leaves.uniform import Uniform
from jspn.model.builder import Builder, log
from jspn.model.inspect import Nodes
from jspn.model.params import Model
from jspn.variables.variable import MAX_DOMAIN

NODE_BYTES, LINK_BYTES, NUMBER_BYTES = 400, 400, 40  # of the whole document, which is in memory to be written or read


def read(source: Source) -> Model:
    try:
        document = json.loads(source.text)
    except json.JSONDecodeError as error:
        raise source.error(f"{error.msg}; is the file truncated?", error.lineno) from None
    except (RecursionError, ValueError):
        raise source.error("the JSON is nested more deeply, or has longer numbers, than the limit") from None
    place = "the top level"
    try:
        nodes = {node["id"]: node for node in document["nodes"]}
        if len(nodes) < len(document["nodes"]):
            raise ValueError("two nodes have one id")
        links: dict[Any, dict[int, Any]] = {key: {} for key in nodes}
        for index, link in enumerate(document["links" if "links" in document else "edges"]):
            place = f"link {index}"
            if link["idx"] in links[link["target"]] or nodes[link["target"]]["class"] not in ("Sum", "Product"):
                raise ValueError("its target is a leaf, or already has a child at this position")
            links[link["target"]][link["idx"]] = link["source"]

        builder, number = Builder(), {}
        inner = [key for key, node in nodes.items() if node.get("class") in ("Sum", "Product")]
        for key, node in nodes.items():
            place = f"node {key}"
            if node["class"] not in ("Sum", "Product"):
                number[key] = _chow_liu(builder, node) if node["class"] == "BinaryCLT" else _leaf(builder, node)
        number |= {key: len(builder) + index for index, key in enumerate(inner)}
        for key in inner:
            place = f"node {key}"
            children = [number[links[key][index]] for index in range(len(links[key]))]
            if nodes[key]["class"] == "Sum":
                builder.sum(children, log(nodes[key]["weights"]))
            else:
                builder.product(children)
        place, names = "the graph", {node: key for key, node in number.items()}
        return builder.finish(number[0], name=lambda node: f"node {names[min(n for n in names if n >= node)]}")
    except StructureError as error:
        raise type(error)(f"{source.path}, {place}: {error}") from None
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise FormatError(f"{source.path}, {place}: {'it lacks ' * isinstance(error, KeyError)}{error}") from None


def _leaf(builder: Builder, node: dict[str, Any]) -> int:
    (variable,), p, name = node["scope"], node["params"], node["class"]
    if name == "Bernoulli":
        return builder.leaf(Bernoulli(variable, p["p"]))
    if name == "Gaussian":
        return builder.leaf(Gaussian(variable, p["mean"], p["stddev"]))
    if name == "Uniform":
        return builder.leaf(Uniform(variable, p["start"], p["start"] + p["width"]))
    if name == "Isotonic":  # DeeProb-kit scales the heights to a density
        heights = Histogram(variable, p["breaks"], p["densities"]).densities
        return builder.leaf(
            Histogram(variable, p["breaks"], np.divide(heights, np.diff(p["breaks"]) @ heights).tolist())
        )
    if name != "Categorical":
        raise ValueError(f"jspn has no leaf family {name}")
    values, probs = [int(value) for value in p["categories"]], Categorical(variable, p["probabilities"]).probs
    if values != p["categories"] or len(set(values)) != len(probs) or not 0 <= min(values) <= max(values) < MAX_DOMAIN:
        raise ValueError(
            f"categories must be different whole numbers from 0 to {MAX_DOMAIN - 1}, one for each probability"
        )
    if max(values) > 4 * len(values):  # a table would be mostly zeros
        return builder.sum([builder.leaf(Indicator(variable, value)) for value in values], log(probs))
    return builder.table(variable, log(np.bincount(values, probs)))


def _chow_liu(builder: Builder, node: dict[str, Any]) -> int:
    scope, parents, tables = node["scope"], node["params"]["tree"], np.array(node["params"]["params"], float)
    below: dict[int, list[int]] = {position: [] for position in range(-1, len(scope))}
    for position, parent in enumerate(parents):
        below[parent].append(position)
    order = list(below[-1])
    for position in order:
        order += below[position]
    if len(below[-1]) != 1 or len(order) != len(scope) or tables.shape != (len(scope), 2, 2):
        raise ValueError("its tree and params do not form one tree over its scope")
    given: dict[int, list[int]] = {}  # the subtree of a position, for each value of its parent
    for position in reversed(order):
        indicators = [builder.leaf(Indicator(scope[position], value)) for value in (0, 1)]
        cases = [
            builder.product([indicators[value], *(given[child][value] for child in below[position])])
            for value in (0, 1)
        ]
        given[position] = [builder.sum(cases, row) for row in tables[position][: 1 if position == order[0] else 2]]
    return given[order[0]][0]


def require_size(nodes: Nodes) -> None:
    graph = nodes.graph
    listed = int(scopes_of(graph).size.sum())
    numbers = listed + int(nodes.dense_lengths().sum())
    require_memory(
        f"DeeProb-kit JSON, with {len(graph.children):,} links and {listed:,} entries in the scopes of its nodes,",
        NODE_BYTES * len(graph) + LINK_BYTES * len(graph.children) + NUMBER_BYTES * numbers,
    )


def write(nodes: Nodes) -> Iterator[str]:
    """The JSON of a normalised model."""
    graph, last = nodes.graph, len(nodes.graph) - 1
    scopes, entries, links = [[variable] for variable in graph.variable.tolist()], [], []
    for node in range(len(graph)):
        children = graph.children_of(node).tolist()
        entry: dict[str, Any] = {"class": "Product"}
        if graph.is_leaf[node]:
            entry = _leaf_entry(node, nodes.dense_leaf(node))
        elif graph.kind[node] == SUM:
            shares: dict[int, float] = {}  # NetworkX keeps one link for each pair of nodes
            for child, share in zip(children, nodes.shares(node), strict=True):
                shares[child] = shares.get(child, 0) + share
            entry, children = {"class": "Sum", "weights": list(shares.values())}, list(shares)
            scopes[node] = scopes[children[0]]
        else:
            scopes[node] = sorted(variable for child in children for variable in scopes[child])
        entries.append(entry | {"scope": scopes[node], "id": last - node})
        links += [{"idx": index, "source": last - child, "target": last - node} for index, child in enumerate(children)]
    # NetworkX reads "links" before its version 3.6, and "edges" from then on.
    yield json.dumps(
        {"directed": True, "multigraph": False, "graph": {}, "nodes": entries[::-1], "links": links, "edges": links}
    )


def _leaf_entry(node: int, leaf: Leaf) -> dict[str, Any]:
    if isinstance(leaf, Bernoulli):
        return {"class": "Bernoulli", "params": {"p": leaf.p}}
    if isinstance(leaf, Categorical):
        return {
            "class": "Categorical",
            "params": {"categories": list(range(len(leaf.probs))), "probabilities": leaf.probs},
        }
    if type(leaf) is Gaussian:  # a subclass may have another density
        return {"class": "Gaussian", "params": {"mean": leaf.mean, "stddev": leaf.std}}
    if type(leaf) is Uniform:
        return {"class": "Uniform", "params": {"start": leaf.low, "width": leaf.high - leaf.low}}
    if type(leaf) is Histogram:
        return {
            "class": "Isotonic",
            "params": {"densities": [d / sum(leaf.densities) for d in leaf.densities], "breaks": leaf.breaks},
        }
    raise FormatError(f"DeeProb-kit JSON cannot hold node {node}, a {type(leaf).__name__} leaf")
