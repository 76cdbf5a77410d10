"""Places the variables of a network in layers, with few crossings (Sugiyama, Tagawa and Toda, 1981)."""

import graphlib
import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jspn.networks.network import Network

SWEEPS = 12
BEND_WIDTH = 0.2  # of a place where an edge passes a layer; that of a variable is 1


class Layout(NamedTuple):
    """The first places are those of the variables, and the others are bends."""

    x: np.ndarray
    layer: np.ndarray  # from the top
    routes: list[list[int]]  # the places of each edge, downward


def layout_of(network: Network) -> Layout:
    edges = _edges_of(network)
    layer, routes = _layers(len(network.variables), edges), []
    for upper, lower in edges:
        between = range(layer[upper] + 1, layer[lower])
        routes.append([upper, *range(len(layer), len(layer) + len(between)), lower])
        layer += between
    width = np.where(np.arange(len(layer)) < len(network.variables), 1, BEND_WIDTH)
    return Layout(_across(np.array(layer), width, routes), np.array(layer), routes)


def _edges_of(network: Network) -> list[tuple[int, int]]:
    """Those of a Markov network lead away from its first variables, breadth first."""
    scopes = [factor.scope for factor in network.factors]
    if network.is_bayesian:
        return [(parent, scope[-1]) for scope in scopes for parent in scope[:-1]]
    pairs = sorted({pair for scope in scopes for pair in itertools.permutations(scope, 2)})
    neighbours, time = defaultdict(list), dict[int, int]()
    for one, other in pairs:
        neighbours[one].append(other)
    for start in range(len(network.variables)):
        for variable in (waiting := [start]):
            if variable not in time:
                time[variable] = len(time)
                waiting += neighbours[variable]
    return [(one, other) for one, other in pairs if time[one] < time[other]]


def _layers(count: int, edges: list[tuple[int, int]]) -> list[int]:
    """Each variable is below its parents, and then as near to its children as it can be."""
    parents, children = ({variable: list[int]() for variable in range(count)} for _ in range(2))
    for upper, lower in edges:
        parents[lower].append(upper)
        children[upper].append(lower)
    order, layer = list(graphlib.TopologicalSorter(parents).static_order()), [0] * count
    for variable in order:
        layer[variable] = 1 + max((layer[parent] for parent in parents[variable]), default=-1)
    for variable in reversed(order):
        if len(children[variable]) > len(parents[variable]):
            layer[variable] = min(layer[child] for child in children[variable]) - 1
    return layer


def _across(layer: np.ndarray, width: np.ndarray, routes: list[list[int]]) -> np.ndarray:
    """Each place moves to the mean of its neighbours, as far as the others of its layer leave room."""
    from scipy.optimize import isotonic_regression

    links = np.array([pair for route in routes for pair in itertools.pairwise(route)], int).reshape(-1, 2)
    x, layers = np.zeros(len(layer)), [np.flatnonzero(layer == each) for each in np.unique(layer)]
    for sweep in range(SWEEPS + 2):
        is_downward = sweep % 2 == 0
        own, other = (
            (links[:, ::-1] if is_downward else links).T if sweep < SWEEPS else np.vstack([links, links[:, ::-1]]).T
        )
        for places in layers if is_downward else layers[::-1]:
            counts, totals = (np.bincount(own, weights, len(x))[places] for weights in (None, x[other]))
            wanted = np.where(counts > 0, totals / np.maximum(counts, 1), x[places])
            order = np.argsort(wanted, kind="stable")
            packed = np.cumsum(width[places[order]]) - width[places[order]] / 2
            x[places[order]] = packed + isotonic_regression(wanted[order] - packed).x
    return x
