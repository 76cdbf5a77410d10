"""Seeded random circuits, and brute force on their nodes in float64. Nothing here uses the engine."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jspn

SHARED = Path(__file__).resolve().parent.parent.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")

# Their random DAGs are as large as most, but have few runs to compile: unrolled, dense and scanned, and only scanned.
QUICK_SEEDS = 6, 13, 10


def random_dag(seed, sizes=(2, 3, 2, 2), zeros=True, depth=3):
    """With shared nodes, one-child nodes, sums under sums, dense blocks and unnormalised weights."""
    rng, made = np.random.default_rng(seed), {}

    def weights(count):
        values = rng.uniform(0.1, 2, count)
        if zeros and count > 1 and rng.random() < 0.3:
            values[rng.integers(count)] = 0
        return values

    def node(scope, depth):
        pool = made.setdefault(scope, [])
        if pool and rng.random() < 0.35:
            return pool[rng.integers(len(pool))]
        if depth > 0 and rng.random() < 0.6:
            children = [node(scope, depth - 1) for _ in range(rng.integers(1, 4))]
            pool.extend(jspn.Sum(children, weights(len(children))) for _ in range(rng.integers(1, 3)))
        elif len(scope) > 1:
            cut, order = rng.integers(1, len(scope)), rng.permutation(scope).tolist()
            pool.append(jspn.Product([node(tuple(sorted(part)), depth) for part in (order[:cut], order[cut:])]))
        elif zeros and rng.random() < 0.2:
            pool.append(jspn.Indicator(scope[0], int(rng.integers(sizes[scope[0]]))))
        else:
            pool.append(jspn.Categorical(scope[0], weights(sizes[scope[0]])))
        return pool[-1]

    scope = tuple(range(len(sizes)))
    anchor = jspn.Product([jspn.Categorical(v, weights(size)) for v, size in enumerate(sizes)])
    return jspn.Sum([node(scope, depth), node(scope, depth), anchor], rng.uniform(0.1, 2, 3))


def hidden_chain(length, states, seed=0, size=2):
    """Dense blocks, one level for each variable."""
    rng, below = np.random.default_rng(seed), [[]] * states
    for v in range(length):
        products = [jspn.Product([jspn.Categorical(v, rng.dirichlet([1] * size)), *rest]) for rest in below]
        below = [[jspn.Sum(products, rng.dirichlet([1] * states))] for _ in range(states)]
    return below[0][0]


def two_groups(count, seed=0):
    """A real, a count and a categorical column that all depend on a hidden bit."""
    rng = np.random.default_rng(seed)
    z = rng.integers(2, size=count)
    return np.column_stack([rng.normal(6 * z, 1), rng.poisson(2 + 8 * z), z + rng.integers(2, size=count)])


def two_groups_log_prob(x):
    cases = [stats.norm.pdf(x[:, 0], 6 * z) * stats.poisson.pmf(x[:, 1], 2 + 8 * z) for z in (0, 1)]
    return np.log(sum(case * np.isin(x[:, 2], [z, z + 1]) / 4 for z, case in enumerate(cases)))


def distribution(leaf):
    """SciPy's version of a parametric leaf."""
    return {
        jspn.Gaussian: lambda: stats.norm(leaf.mean, leaf.std),
        jspn.LogNormal: lambda: stats.lognorm(leaf.std, scale=np.exp(leaf.mean)),
        jspn.Poisson: lambda: stats.poisson(leaf.rate),
        jspn.Binomial: lambda: stats.binom(leaf.n, leaf.p),
        jspn.Geometric: lambda: stats.geom(leaf.p, loc=leaf.start - 1),
        jspn.DiscreteLogistic: lambda: _rounded_logistic(leaf),
        jspn.Exponential: lambda: stats.expon(scale=1 / leaf.rate),
        jspn.Gamma: lambda: stats.gamma(leaf.shape, scale=1 / leaf.rate),
        jspn.Uniform: lambda: stats.uniform(leaf.low, leaf.high - leaf.low),
        jspn.Histogram: lambda: stats.rv_histogram((leaf.densities, leaf.breaks), density=True),
    }[type(leaf)]()


def _rounded_logistic(leaf):
    edges = np.concatenate([[-np.inf], np.arange(leaf.n) + 0.5, [np.inf]])
    return stats.rv_discrete(
        values=(np.arange(leaf.n + 1), np.diff(stats.logistic.cdf(edges, leaf.location, leaf.scale)))
    )


def value(root, rows, add=sum):
    """f(x) by the definition. With ``add=np.maximum.reduce``, the value of the best tree."""
    rows, known = np.atleast_2d(np.asarray(rows, float)), {}

    def of(node):
        if id(node) not in known:
            if isinstance(node, jspn.Sum):
                result = add([w * of(child) for w, child in zip(node.weights, node.children, strict=True)])
            elif isinstance(node, jspn.Product):
                result = np.prod([of(child) for child in node.children], axis=0)
            elif isinstance(node, jspn.Family):
                x, law = rows[:, node.variable], distribution(node)
                result = np.where(np.isnan(x), 1, (law.pmf if node.kind == "count" else law.pdf)(x))
            else:
                x, probs = (
                    rows[:, node.variable],
                    [0] * node.value + [1] if isinstance(node, jspn.Indicator) else node.probs,
                )
                result = add([p * (np.isnan(x) | (x == k)) for k, p in enumerate(probs)])
            known[id(node)] = result
        return known[id(node)]

    return of(root)


def log_value(circuit, log_weights, rows):
    """log f(x) of a discrete circuit from its arrays, so that weights can be perturbed."""
    rows, weights, values = np.atleast_2d(np.asarray(rows, float)), np.exp(np.asarray(log_weights, float)), []
    for node in range(circuit.num_nodes):
        own = weights[circuit.weight_offsets[node] : circuit.weight_offsets[node + 1]]
        children = [values[child] for child in circuit.graph.children_of(node)]
        if not children:
            x = rows[:, circuit.graph.variable[node]]
            children = [1.0 * (np.isnan(x) | (x == k)) for k in (range(len(own)) or [circuit.argument[node]])]
        values.append(own @ np.array(children) if len(own) else np.prod(children, axis=0))
    with np.errstate(divide="ignore"):
        return np.log(values[-1])


def objective(circuit, log_weights, rows):
    return (
        log_value(circuit, log_weights, rows).mean()
        - log_value(circuit, log_weights, [np.nan] * circuit.num_variables)[0]
    )


def counts(circuit, log_weights, rows):
    """f is linear in each weight, so w·∂f/∂w is exactly what f loses when that weight is 0."""
    y, full = np.asarray(log_weights, float), log_value(circuit, log_weights, rows)
    return np.array(
        [
            -np.expm1(log_value(circuit, np.where(np.arange(len(y)) == i, -np.inf, y), rows) - full).sum()
            for i in range(len(y))
        ]
    )


def all_rows(sizes):
    return np.array(list(itertools.product(*map(range, sizes))), float)


def possible_rows(root, sizes, count, seed=0, missing=0.2):
    rng, rows = np.random.default_rng(seed), all_rows(sizes)
    rows = rng.choice(rows[value(root, rows) > 0], count)
    return np.where(rng.random(rows.shape) < missing, np.nan, rows)


def posterior(root, sizes, evidence):
    """All rows, and the probability of each given the evidence."""
    rows = all_rows(sizes)
    mass = value(root, rows) * (np.isnan(evidence) | (rows == evidence)).all(1)
    return rows, mass / mass.sum()


def assert_close(actual, expected, tolerance=2e-5):
    assert np.shape(actual) == np.shape(expected)
    assert np.isnan(np.asarray(actual, float)).sum() == np.isnan(np.asarray(expected, float)).sum()
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def assert_never_falls(scores):
    """And that they rise, since a step that does nothing never falls either."""
    assert len(scores) > 1
    assert np.isfinite(scores).all()
    assert (np.diff(scores) >= -1e-6 * np.maximum(1, np.abs(scores[1:]))).all(), scores
    assert scores[-1] - scores[0] > 1e-5 * max(1, abs(scores[0])), scores


def nodes_under(root):
    found, stack = {}, [root]
    while stack:
        if id(node := stack.pop()) not in found:
            found[id(node)] = node
            stack += getattr(node, "children", ())
    return list(found.values())


def tied_dag(seed, sizes=(2, 3, 2, 2)):
    """A `random_dag` in which sums and tables of one shape fall into two ties, or have no name."""
    rng, root, first = np.random.default_rng(seed), random_dag(seed, sizes), {}
    for node in nodes_under(root):
        key = "weights" if isinstance(node, jspn.Sum) else "probs" if isinstance(node, jspn.Categorical) else None
        if key and node is not root and (tie := rng.integers(3)):
            name = f"{key} of {len(getattr(node, key))}/{tie}"
            object.__setattr__(node, key, getattr(first.setdefault(name, jspn.named(name, node)), key))
    return root


def on_a_vtree(seed, sizes=(2, 3, 2, 2), scope=((0, 2), (3, 1))):
    """Random, with zero weights, indicators, dense blocks, and nested and one-child products."""
    rng = np.random.default_rng(seed)

    def weights(count):
        return rng.uniform(0.1, 2, count) * np.append(1, rng.random(count - 1) > 0.2)

    def layer(scope):
        if isinstance(scope, int):
            nodes = [
                jspn.Categorical(scope, weights(sizes[scope])),
                jspn.Indicator(scope, int(rng.integers(sizes[scope]))),
            ]
            nodes.append(jspn.Product([jspn.Categorical(scope, weights(sizes[scope]))]))
        else:
            left, right = map(layer, scope)
            nodes = [jspn.Product([left[0], right[0]])]
            nodes += [jspn.Product(rng.permutation([rng.choice(left), rng.choice(right)])) for _ in range(2)]
        return nodes if rng.random() < 0.25 else [jspn.Sum(nodes, weights(3)) for _ in range(2)]

    return jspn.Sum(top := layer(scope), weights(len(top)))
