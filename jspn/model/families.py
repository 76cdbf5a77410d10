"""The parametric leaves of a circuit as compiled code takes them, and their bounds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.leaves.base import Arrays, Family
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float, in_types_of, precision_of
from jspn.model.sharing.conditional_rows import with_normalized_rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyArrays:
    """All leaves of one family. Their free parameters are in `Params`."""

    fixed: Mapping[str, AnyArray]
    family: type[Family] = field(metadata={"static": True})

    @property
    def name(self) -> str:
        return self.family.__name__

    def numbers(self, leaves: Mapping[str, Mapping[str, AnyArray]], dtype: DTypeLike) -> Arrays:
        """The fixed and the free parameters together, as the family's methods take them."""
        return {key: jnp.asarray(value, dtype) for key, value in {**self.fixed, **leaves[self.name]}.items()}


def families_of(circuit: Circuit) -> tuple[FamilyArrays, ...]:
    def make() -> tuple[FamilyArrays, ...]:
        families = tuple(FamilyArrays(leaves.fixed, leaves.family) for leaves in circuit.leaf_sets)
        return jax.tree.map(lambda array: array.astype(default_float()), families)

    return circuit.derived_arrays(("families", default_float()), make) if circuit.leaf_sets else ()


def constrain(circuit: Circuit, params: Params) -> Params:
    """Lifts variances to their floors, and scales each row of a Bayesian network's tables to add up to 1.

    The rules and `optimizer` do so after every step, and so must a training loop of your own.

    >>> normal = jspn.build(jspn.Gaussian(0, 0.0, 1.0))
    >>> collapsed = jax.tree.map(lambda p: p - 50, normal.params)
    >>> print(f"{np.exp(jspn.constrain(normal.circuit, collapsed).leaves['Gaussian']['log_std'][0]):.4f}")
    0.0001
    """
    params = with_normalized_rows(circuit, params)
    families = families_of(circuit)
    return in_types_of(params, params._replace(leaves=constrained_leaves(families, params))) if families else params


@compiled()
def constrained_leaves(families: tuple[FamilyArrays, ...], params: Params) -> dict[str, Arrays]:
    return {
        each.name: params.leaves[each.name]
        | jax.vmap(each.family.constrain)(each.numbers(params.leaves, precision_of(params)))
        for each in families
    }


@compiled()
def normalized_leaves(families: tuple[FamilyArrays, ...], params: Params) -> dict[str, Arrays]:
    """The free parameters, with every leaf's mass made 1."""
    return {
        each.name: params.leaves[each.name]
        | jax.vmap(each.family.normalize)(each.numbers(params.leaves, precision_of(params)))
        for each in families
    }
