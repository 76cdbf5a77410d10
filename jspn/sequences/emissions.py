"""The emissions of an HMM's first step, seeded from the data, and their copies for the later steps."""

from typing import NamedTuple

import numpy as np

from jspn.columns.kernel_smoothing import marginal_of
from jspn.columns.leaves import LeafFitter
from jspn.model.builder import Builder
from jspn.sequences.seeding import clusters_of
from jspn.sequences.training_sequences import TrainingSequences

ELSEWHERE = 0.02  # of a first leaf: the share that is of its whole channel, and not of its own cluster


class Seeds(NamedTuple):
    """For each step of each sequence, or −1 where no channel is a number."""

    state: np.ndarray
    component: np.ndarray

    @classmethod
    def of(cls, train: TrainingSequences, num_states: int, num_components: int, rng: np.random.Generator) -> "Seeds":
        points = train.cells.reshape(-1, train.cells.shape[2])[:, ~train.data.is_nominal]
        weight = np.repeat(train.weight, train.cells.shape[1])
        state = clusters_of(points, weight, num_states, rng)
        component = np.minimum(state, 0)
        for own in (state == each for each in range(num_states if num_components > 1 else 0)):
            component[own] = clusters_of(points[own], weight[own], num_components, rng)
        return cls(state.reshape(train.cells.shape[:2]), component.reshape(train.cells.shape[:2]))


def add_emissions(
    builder: Builder, train: TrainingSequences, seeds: Seeds, shape: tuple[int, int, int], rng: np.random.Generator
) -> np.ndarray:
    """For a ``shape`` of (steps, states, components), the node that each state emits by at each step."""
    length, num_states, num_components = shape
    count = train.cells.shape[2]
    first = np.stack([_leaves(builder, train, seeds, channel, shape[1:], rng) for channel in range(count)], axis=1)
    axes = [0, *[1] * bool(train.channels), *[2] * (num_components > 1)]
    names = ["/".join(["emission", *(str(place[axis]) for axis in axes)]) for place in np.ndindex(first.shape)]
    builder.ties.name(first, names)
    builder.ties.pairs += names
    variable = count * np.arange(1, length)[:, None, None, None] + np.arange(count)[:, None]
    leaves = np.concatenate([first[None], builder.copies(np.tile(first, (length - 1, 1, 1, 1)), variable)])

    components = builder.products(leaves.swapaxes(2, 3)) if count > 1 else leaves[:, :, 0]
    if num_components == 1:
        return components[..., 0]
    mixtures = builder.sums(components[0], np.full(num_components, -np.log(num_components)))
    builder.ties.name(mixtures, [f"component/{state}" for state in range(num_states)])
    return np.vstack([mixtures, builder.copies(np.tile(mixtures, (length - 1, 1)), children=components[1:])])


def _leaves(
    builder: Builder,
    train: TrainingSequences,
    seeds: Seeds,
    channel: int,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """(states, components). Symbols get their frequencies with noise, and numbers are fitted to their clusters."""
    data, count = train.data, shape[0] * shape[1]
    size, cells = int(data.table_sizes[channel]), train.cells[..., channel].ravel()
    cluster = np.where(seeds.state < 0, -1, seeds.state * shape[1] + seeds.component).ravel()
    weight = np.repeat(train.weight, train.cells.shape[1])
    if data.is_nominal[channel]:
        tables = rng.uniform(0.1, 1, (count, size))
        tables *= marginal_of(data.x[:, channel], data.weight, size)
        is_counted = (cluster >= 0) & ~np.isnan(cells)
        np.add.at(
            tables, (cluster[is_counted], cells[is_counted].astype(int)), weight[is_counted] * count / weight.sum()
        )
        tables /= tables.sum(1, keepdims=True)
        return builder.tables(channel, np.log(tables, out=tables)).reshape(shape)

    fitter, masses = LeafFitter(data, 0.1), np.bincount(cluster + 1, weight, count + 1)[1:] / weight.sum()
    shares = ELSEWHERE * rng.uniform(0.5, 1.5, count) * np.where(masses > 0, masses, 1)
    cases = (weight * ((cluster == index) + share) for index, share in enumerate(shares))
    if size:
        return np.concatenate(
            [builder.tables(channel, fitter.log_tables(cells, case, channel)) for case in cases]
        ).reshape(shape)
    return np.reshape([builder.leaf(fitter.estimate(cells, case, channel)) for case in cases], shape)
