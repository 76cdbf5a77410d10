"""Seeded random networks, and their joint distribution by multiplying out their tables."""

import itertools

import numpy as np

import jspn


def with_zeros(rng, table, share):
    """Each row keeps its largest entry."""
    return table * ((rng.random(table.shape) >= share) | (table == table.max(-1, keepdims=True)))


def bayesian(seed, count=6, zeros=0.2, **options):
    """The model, and its tables as (scope, array). The variables are in no topological order."""
    rng = np.random.default_rng(seed)
    sizes, order, factors = rng.choice([1, 2, 2, 3, 3, 4], count), rng.permutation(count).tolist(), {}
    for time, child in enumerate(order):
        scope = (*rng.permutation(order[:time])[: rng.integers(4)].tolist(), child)
        table = with_zeros(rng, rng.random(sizes[list(scope)]), zeros)
        factors[child] = scope, table / table.sum(-1, keepdims=True)
    factors = [factors[child] for child in range(count)]
    parents = {f"x{scope[-1]}": [f"x{each}" for each in scope[:-1]] for scope, _ in factors}
    return jspn.bayesian_network(parents, {f"x{scope[-1]}": table for scope, table in factors}, **options), factors


def markov(seed, count=6, zeros=0.1, **options):
    """Some have a constant, a variable in no factor, and many factors on the same variables."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 2, 3, 3, 4], count)
    scopes = [tuple(rng.permutation(count)[: rng.integers(4)].tolist()) for _ in range(rng.integers(1, 25))]
    factors = [(scope, np.array(3 * rng.random(sizes[list(scope)]))) for scope in scopes]
    for _, table in factors:
        table.flat[1:] *= rng.random(table.size - 1) >= zeros
    return jspn.markov_network(factors, variables=sizes.tolist(), **options), factors


def all_rows(circuit):
    return np.array(list(itertools.product(*(range(variable.size) for variable in circuit.variables))))


def joint(factors, rows):
    return np.prod([np.broadcast_to(table[tuple(rows[:, scope].T)], len(rows)) for scope, table in factors], axis=0)


def posteriors(mass, rows, evidence):
    """(rows of evidence, all rows)."""
    weights = (np.isnan(evidence[:, None]) | (evidence[:, None] == rows[None])).all(-1) * mass
    return weights / weights.sum(1, keepdims=True)


def drawn(mass, rows, count, hidden, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((count, rows.shape[1])) < hidden, np.nan, rng.choice(rows, count, p=mass / mass.sum()))
