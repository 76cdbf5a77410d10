"""The network of a continuous mixture."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData
from jspn.engine.indexing import contract
from jspn.model.builder import Builder
from jspn.model.params import Model, default_float
from jspn.structure.chow_liu.forest import NO_PARENT, Forest, forest_nodes
from jspn.structure.continuous_mixture.heads import OWN_RATE, FamilyHead, TableHead
from jspn.variables.variable import Variable

LAYERS = (64, 128, 128)


class Decoder(NamedTuple):
    """A network from latent points to the components of a mixture, which all have one forest.

    It is an argument of compiled code, so decoders of the same shapes compile once, whatever their forests.
    """

    heads: tuple[TableHead | FamilyHead, ...]

    @classmethod
    def of(cls, data: TrainingData, valid: TrainingData, forest: Forest, own_rate: float = OWN_RATE) -> "Decoder":
        fitter, is_root = LeafFitter(data, 0.5), forest.parent == NO_PARENT
        has_missing = np.isnan(data.x).any(0) | np.isnan(valid.x).any(0)
        groups = defaultdict(list)
        for column, family in enumerate(data.families):
            # A few roots join the columns with parents, so that their number does not show in any shape.
            is_apart = is_root[column] and is_root[fitter.size == fitter.size[column]].mean() > 0.5
            groups[family or (fitter.size[column], is_apart)].append(column)
        heads = [
            TableHead.of(np.array(columns), forest, fitter, own_rate, not has_missing[columns].any())
            if isinstance(key, tuple)
            else FamilyHead.of(np.array(columns), key, fitter)
            for key, columns in groups.items()
        ]
        return cls(tuple(heads))

    def init(self, latent_dim: int, rng: np.random.Generator) -> Any:
        layers = [
            (rng.normal(0, np.sqrt(2 / before), (before, after)), rng.normal(0, 0.1, (1, after)))
            for before, after in pairwise((latent_dim, *LAYERS))
        ]
        weights = layers, [head.init(LAYERS[-1], rng) for head in self.heads]
        return jax.tree.map(lambda array: array.astype(default_float()), weights)

    def shrunk(self, weights: Any, share: Array) -> Any:
        """Weight decay, which draws the components together. Biases are spared."""
        layers = [(matrix * (1 - share / 2), bias) for matrix, bias in weights[0]]
        heads = [{key: own if key == "bias" else own * (1 - share) for key, own in head.items()} for head in weights[1]]
        return layers, heads

    @jax.jit
    def hidden(self, weights: Any, points: Array) -> Array:
        """The last hidden layer: (points, units)."""
        hidden = jax.scipy.special.ndtri(jnp.clip(points, 1e-5, 1 - 1e-5))
        for matrix, bias in weights[0]:
            hidden = jax.nn.leaky_relu(contract("kh,hg->kg", hidden, matrix) + bias, 0.2)
        return hidden

    @jax.jit
    def components(self, weights: Any, hidden: Array) -> list[Any]:
        return [head.decode(own, hidden) for head, own in zip(self.heads, weights[1], strict=True)]

    @jax.jit
    def positions(self, weights: Any, hidden: Array) -> Array:
        """Coordinates in which components are near each other if they give like probabilities: (points, many)."""
        return jnp.hstack([head.positions(own, hidden) for head, own in zip(self.heads, weights[1], strict=True)])

    @jax.jit
    def log_prob(self, components: list[Any], log_shares: Array, x: Array) -> Array:
        each = sum(head.log_likelihoods(own, x) for head, own in zip(self.heads, components, strict=True))
        return jax.nn.logsumexp(each + log_shares[None], axis=1)

    def model(
        self, components: list[Any], log_shares: np.ndarray, forest: Forest, variables: Sequence[Variable]
    ) -> Model:
        builder, tables, leaves = Builder(), dict[int, np.ndarray](), dict[int, np.ndarray]()
        for head, own in zip(self.heads, components, strict=True):
            if isinstance(head, TableHead):
                tables |= head.log_tables(own)
            else:
                leaves |= head.nodes(own, builder, variables)
        roots = forest_nodes(builder, forest, np.arange(len(variables)), tables, leaves)
        products = builder.products(np.stack(roots, axis=1))
        return builder.finish(builder.sums(products, log_shares[None])[0], variables)
