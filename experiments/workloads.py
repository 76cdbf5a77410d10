"""Synthetic circuits for the speed experiment."""

import numpy as np

import jspn
from jspn.model.builder import Builder


def chain(length: int) -> jspn.Model:
    """A hidden Markov chain with two states."""
    rng, below = np.random.default_rng(0), [[], []]
    for variable in range(length):
        states = [jspn.Product([jspn.Bernoulli(variable, rng.uniform(0.1, 0.9)), *rest]) for rest in below]
        below = [[jspn.Sum(states, rng.dirichlet([2, 2]))] for _ in range(2)]
    return jspn.build(below[0][0])


def tree(components: int, variables: int = 910, parts: int = 10) -> jspn.Model:
    """A mixture of products of mixtures, over random partitions. Its size is about 16·components·variables."""
    rng, builder = np.random.default_rng(0), Builder()
    scopes = rng.permuted(np.tile(np.arange(variables), (components, 1)), axis=1).reshape(components, parts, 1, -1)
    ones = rng.uniform(0.01, 0.3, (components, parts, 4, variables // parts))
    products = builder.products(builder.tables(scopes, np.log(np.stack([1 - ones, ones], axis=-1))))
    mixtures = builder.products(builder.sums(products, np.log(np.full(4, 0.25))))
    return builder.finish(int(builder.sums(mixtures[None], np.log(np.full(components, 1 / components)))[0]))


def gaussian_mixture(means: np.ndarray) -> jspn.Model:
    products = (jspn.Product([jspn.Gaussian(v, mean, 1.0) for v, mean in enumerate(row)]) for row in means.tolist())
    return jspn.build(jspn.Sum(products))


def wide_mixture(kind: str, size: int, components: int = 8) -> jspn.Model:
    """A mixture over two columns of ``size`` values, as ``"tables"``, sums of ``"indicators"`` or ``"histograms"``."""
    rng, indicators = np.random.default_rng(0), [[jspn.Indicator(v, k) for k in range(size)] for v in range(2)]
    leaf = {
        "tables": jspn.Categorical,
        "indicators": lambda v, probs: jspn.Sum(indicators[v], probs),
        "histograms": lambda v, probs: jspn.Histogram(v, range(size + 1), probs),
    }[kind]
    products = (jspn.Product([leaf(v, rng.dirichlet([5] * size)) for v in range(2)]) for _ in range(components))
    return jspn.build(jspn.Sum(products))


def random_rows(rows: int, variables: int) -> np.ndarray:
    return (np.random.default_rng(1).integers(0, 8, (rows, variables), np.int8) == 0).view(np.int8)
