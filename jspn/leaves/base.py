"""What a leaf is, and what a family of parametric leaves supplies."""

import math
import numbers
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.errors import NO_COMPLEX, NO_TRACERS, DataError, StructureError
from jspn.variables.variable import Variable, column_name

Arrays = dict[str, Array]
Numbers = dict[str, Any]

MIN_RELATIVE_STD = 1e-4  # no deviation is trained below this share of its column's scale
TINY = 1e-30  # keeps a logarithm finite
CERTAIN = 1e4  # the logit that stands for p = 1: a finite one, which optimisers can take


@dataclass(frozen=True, eq=False)
class Leaf:
    """A distribution over one variable, counted from 0."""

    variable: int

    def __post_init__(self) -> None:
        whole = isinstance(self.variable, numbers.Integral) and 0 <= self.variable < 2**31
        self.require(whole, "its variable must be a whole number from 0")
        for name, value in vars(self).items():
            if not isinstance(value, int | float):
                self._require_plain_numbers(name, value)
        try:
            self.check()
        except TypeError as error:
            raise StructureError(f"{self!r}: its parameters must be numbers ({error})") from None

    def check(self) -> None:
        """Calls `require` on the parameters."""

    def require(self, condition: Any, message: str) -> None:
        if not condition:
            raise StructureError(f"{self!r}: {message}")

    def _require_plain_numbers(self, name: str, value: object) -> None:
        try:
            others = [np.asarray(each) for each in jax.tree.leaves(value) if not isinstance(each, int | float)]
        except jax.errors.TracerArrayConversionError:
            raise StructureError(f"the {name} of a {type(self).__name__} is traced, but {NO_TRACERS}") from None
        if any(map(np.iscomplexobj, others)):
            raise StructureError(f"{self!r}: {name} is complex, but {NO_COMPLEX}")

    def require_positive(self, *names: str) -> None:
        for name in names:
            self.require(0 < getattr(self, name) < math.inf, f"{name} must be positive and finite")


@dataclass(frozen=True, eq=False)
class Family(Leaf):
    """The base of parametric leaves. An instance is a node; the class methods are the family.

    Each class method is written for one leaf and one cell, and the engine vectorises it. Its
    ``p`` holds the free and the fixed numbers of `pack`. Evaluation and gradient training need
    `pack` and `log_density`; a missing method raises an error where it is first needed.

    >>> @dataclass(frozen=True, eq=False)
    ... class Rayleigh(jspn.Family):
    ...     scale: float
    ...     def pack(self, column):
    ...         return {"log_scale": np.log(self.scale)}, {}
    ...     @classmethod
    ...     def log_density(cls, p, x):
    ...         return jnp.log(jnp.maximum(x, 0)) - 2 * p["log_scale"] - (x / jnp.exp(p["log_scale"])) ** 2 / 2
    >>> print(f"{jspn.log_prob(*jspn.build(Rayleigh(0, 1.0)), [1.0]):.2f}")
    -0.50
    """

    kind: ClassVar[str] = "real"  # or "count"

    def pack(self, column: Variable) -> tuple[Numbers, Numbers]:
        """The free parameters, in a form without constraints, and the fixed ones.

        Vectors are padded to one length: free ones with −∞, fixed ones with their last entry.
        """
        raise self._lacks("pack")

    @classmethod
    def unpack(cls, variable: int, p: Numbers, column: Variable) -> Self:
        """The node that `pack` would turn into ``p``."""
        raise cls._lacks("unpack")

    @classmethod
    def estimate(cls, variable: int, values: np.ndarray, weights: np.ndarray, column: Variable) -> Self:
        """A node fitted to weighted values, for the structure learners."""
        raise cls._lacks("estimate")

    @classmethod
    def arguments(cls, p: Arrays, fixed: Arrays, offset: AnyArray, xp: ModuleType) -> Arrays:
        """The free parameters ``p`` in the constructor's terms, for `get_params`. ``xp`` is NumPy or `jax.numpy`.

        By default ``log_x`` is the logarithm of ``x``, ``logit`` the log-odds of ``p``, and ``mean`` lacks the offset.
        """
        result = {}
        for key, value in p.items():
            if key == "logit":
                result["p"] = xp.exp(-xp.logaddexp(0, -value))
            elif key.startswith("log_"):
                result[key.removeprefix("log_")] = xp.exp(value)
            else:
                result[key] = value + offset if key == "mean" else value
        return result

    @classmethod
    def from_arguments(cls, arguments: Arrays, p: Arrays, fixed: Arrays, offset: AnyArray, xp: ModuleType) -> Arrays:
        """The free parameters that change when these arguments do, for `set_params`."""
        result = {}
        for key, value in arguments.items():
            if key == "p" and "logit" in p:
                result["logit"] = xp.clip(xp.log(value) - xp.log1p(-value), -CERTAIN, CERTAIN)
            elif f"log_{key}" in p:
                result[f"log_{key}"] = xp.log(value)
            else:
                result[key] = value - offset if key == "mean" else value
        return result

    def extent(self) -> tuple[float, float] | None:
        """Centre and spread, if `pack` subtracts the column's offset. Otherwise the column has none."""
        return None

    def num_values(self) -> int | None:
        """How many values a count can take, if finitely many."""
        return None

    @classmethod
    def log_density(cls, p: Arrays, x: Array) -> Array:
        """The log-density or log-probability at ``x``; −∞ outside the support."""
        raise cls._lacks("log_density")

    @classmethod
    def log_mass(cls, p: Arrays) -> Array:
        """The log of the density's integral."""
        return jnp.zeros(())

    @classmethod
    def normalize(cls, p: Arrays) -> Arrays:
        """The free parameters that change when the mass is made 1."""
        return {}

    @classmethod
    def constrain(cls, p: Arrays) -> Arrays:
        """The free parameters that have bounds, moved within them. Follows every step."""
        return {}

    @classmethod
    def scatter(cls, p: Arrays, key: Array, free: tuple[str, ...]) -> Arrays:
        """Random values for the ``free`` parameters, near those of ``p``."""
        keys = jax.random.split(key, len(free))
        return {
            name: p[name] + jax.random.normal(keys[i], p[name].shape, p[name].dtype) / 2 for i, name in enumerate(free)
        }

    @classmethod
    def statistics(cls, p: Arrays, x: Array) -> Arrays:
        """The sufficient statistics of one cell."""
        return {}

    @classmethod
    def expected_statistics(cls, p: Arrays) -> Arrays:
        """The means of `statistics` under the leaf itself, from which stepwise EM starts."""
        return {}

    @classmethod
    def maximize(cls, p: Arrays, means: Arrays, weight: Array, smoothing: Array) -> Arrays:
        """The free parameters of highest likelihood, given the means of `statistics` over cells
        whose weights add up to ``weight``."""
        raise cls._lacks("maximize")

    @classmethod
    def sample(cls, p: Arrays, key: Array) -> Array:
        """One draw."""
        raise cls._lacks("sample")

    @classmethod
    def mode(cls, p: Arrays) -> Array:
        """A value of highest density."""
        raise cls._lacks("mode")

    @classmethod
    def moments(cls, p: Arrays) -> tuple[Array, Array]:
        """The mean and the variance."""
        raise cls._lacks("moments")

    @classmethod
    def log_tails(cls, p: Arrays, x: Array) -> tuple[Array, Array]:
        """log P(X ≤ x) and log P(X > x), for a finite ``x`` that is whole if the kind is count."""
        raise cls._lacks("log_tails")

    @classmethod
    def entropy(cls, p: Arrays) -> Array:
        """The entropy in nats. Without it, entropies are sampled."""
        raise cls._lacks("entropy")

    @classmethod
    def divergence(cls, p: Arrays, q: Arrays) -> Array:
        """KL(p ‖ q) in nats. Without it, divergences are sampled."""
        raise cls._lacks("divergence")

    @classmethod
    def require_values(cls, variable: int, column: Variable, values: np.ndarray, fits: np.ndarray, wanted: str) -> None:
        """For `estimate`: raises unless every value lies in the family's support."""
        if not fits.all():
            where = column_name(variable, column.name)
            raise DataError(f"{where} has the value {values[~fits][0]:g}, but {cls.__name__} needs {wanted} values")

    @classmethod
    def _lacks(cls, method: str) -> NotImplementedError:
        return NotImplementedError(f"the leaf family {cls.__name__} does not define {method}()")


def weighted_moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Mean and deviation."""
    total = weights.sum()
    mean = values[0] + weights @ (values - values[0]) / total
    return float(mean), math.sqrt(weights @ (values - mean) ** 2 / total)
