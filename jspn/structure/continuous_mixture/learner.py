"""Continuous mixtures of tractable models (Correia et al., 2023)."""

from typing import Literal

import numpy as np

from jspn.columns.declarations import Declarations
from jspn.columns.dependence import default_g_factor, g_statistics
from jspn.columns.discretization import MAX_VALUES
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Rows
from jspn.graph.size import Size, require_array
from jspn.learning.held_out import with_validation
from jspn.learning.resampling import at_most
from jspn.model.params import Model
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable
from jspn.settings import require_choice, require_count, require_positive
from jspn.structure.chow_liu.forest import NO_PARENT, Forest, chow_liu_forest
from jspn.structure.continuous_mixture.decoder import LAYERS
from jspn.structure.continuous_mixture.training import LATENT_DIM, LEARNING_RATE, FixedMixture, Training
from jspn.structure.learn_spn.clustering import cluster_table

TUNING_STEPS = 400
FOREST_ROWS, FOREST_CLUSTERS = 20_000, 8


def continuous_mixture(
    train: Rows,
    valid: Rows | None = None,
    *,
    components: Literal["factorized", "chow_liu"] = "factorized",
    num_components: int = 1024,
    latent_dim: int = LATENT_DIM,
    max_steps: int = 4000,
    learning_rate: float = LEARNING_RATE,
    seed: int = 0,
    variables: Declarations = None,
    relations: Relations = None,
) -> Model:
    """p(x) = ∫ p(x | φ(z)) N(z) dz, where a small network φ gives the parameters of a simple model.

    Adam trains φ with the integral taken over randomly shifted Sobol points, until the validation
    likelihood stops rising. Many points are then merged into fewer components by k-means, and Adam
    moves those a little, each on its own. That gives an ordinary, normalised circuit.

    Args:
        train: As in `learn_spn`. Columns may be of any kind, and cells may be missing.
        valid: By default, 15% of ``train`` is held out.
        components: ``"chow_liu"`` joins columns along one forest. It can join only discrete
            columns with at most 16 values and no missing cell; the others stay factorised.
        num_components: More is better, and gives a larger circuit.
        latent_dim: The dimension of z.
        max_steps: Of Adam, on 128 rows each.
        learning_rate: Of Adam.
        seed: The same seed gives the same model, on one machine with as many cores.
        variables: As in `learn_spn`.
        relations: As in `learn_spn`.

    >>> model = jspn.continuous_mixture([[0, 0], [1, 1]] * 50, num_components=16, max_steps=200)
    >>> bool(jspn.log_prob(*model, [1, 1]) > np.log(0.4))
    True
    """
    require_choice(("factorized", "chow_liu"), components=components)
    require_count(1, num_components=num_components, latent_dim=latent_dim, max_steps=max_steps)
    require_positive(learning_rate=learning_rate)
    rng, table = np.random.default_rng(seed), RelatedTable.of(train, variables, relations)
    data, held_out = with_validation(table.data, table.held_out(valid), rng)
    ((data.size_of_leaves + Size(1, len(data.variables) + 1, 1)) * num_components).require("this continuous mixture")
    require_array("the latent points", (num_components, latent_dim))
    require_array("the last hidden layer", (num_components, LAYERS[-1]))
    forest = (
        residual_forest(data, held_out, rng) if components == "chow_liu" else Forest.without_edges(len(data.variables))
    )
    mixture = FixedMixture(data, held_out, forest, num_components, rng, latent_dim)
    mixture.train(Training(max_steps, learning_rate))
    mixture.tune(min(max_steps, TUNING_STEPS))
    return table.completed(mixture.model())


def residual_forest(data: TrainingData, valid: TrainingData, rng: np.random.Generator) -> Forest:
    """A Chow-Liu forest of the dependence that is left within clusters, since the mixture explains the rest."""
    is_complete = ~np.isnan(data.x).any(0) & ~np.isnan(valid.x).any(0)
    joined = np.flatnonzero(data.is_table & (data.table_sizes <= MAX_VALUES) & is_complete)
    order, parent = Forest.without_edges(len(data.variables))
    if len(joined) > 1:
        data, excess = at_most(data, FOREST_ROWS, rng), np.zeros((len(joined), len(joined)), np.float32)
        label = cluster_table(data, FOREST_CLUSTERS, rng)
        for cluster in range(label.max() + 1):
            g, sizes = g_statistics(data.x[label == cluster][:, joined], data.weight[label == cluster], 1.0)
            excess += g - np.outer(sizes - 1, sizes - 1)  # chance alone gives about the degrees of freedom
        forest = chow_liu_forest(excess, np.ones(len(joined), bool), 4 * default_g_factor(len(joined)))
        order[joined] = joined[forest.order]
        parent[joined] = np.where(forest.parent == NO_PARENT, NO_PARENT, joined[forest.parent])
    return Forest(order, parent)
