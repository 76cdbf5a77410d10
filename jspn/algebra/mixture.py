"""Mixtures of finished models."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jspn.algebra.common_domains import on_common_domains
from jspn.algebra.offsets import finish_with_offsets
from jspn.data.batch import Rows, as_batch
from jspn.door.asking import proper_partition
from jspn.door.checks import flat_weights, row_weights
from jspn.errors import NO_COMPLEX, DataError, EmptyModelError, StructureError
from jspn.graph.size import Size
from jspn.model.builder import Builder, log
from jspn.model.circuit import Circuit, size_of
from jspn.model.inspect import Nodes, prefixes_for
from jspn.model.params import Model
from jspn.queries.likelihood import log_value
from jspn.variables.variable import Variable, column_name

TOLERANCE = 1e-6


def mixture(models: Sequence[Model], weights: ArrayLike | None = None, *, valid: Rows | None = None) -> Model:
    """p(x) = Σₖ wₖ·pₖ(x), as one circuit whose log partition is 0.

    Args:
        models: Over the same variables. They need not be normalised. If their names clash, each
            model's get its position before them, as in ``"0/start"``. Their labels and bins may differ: the mixture
            has the labels of the first and then those that others add, and bins that are cut at the edges of all.
        weights: (models,), in any scale. By default they are even.
        valid: Rows, or a `Batch`. If given, EM fits the weights to them, from ``weights``. Use
            rows that the models were not trained on, or the one that overfits most takes all.

    Raises:
        StructureError: If no one variable can hold a column of all models, as when its values lie on different
            grids; or if they have narrow leaves of a real column so far apart that
            float32 cannot keep the digits of both.

    >>> coins = [jspn.build(jspn.Bernoulli(0, p)) for p in (0.0, 1.0)]
    >>> model = jspn.mixture(coins, valid=[[1], [1], [1], [0]])
    >>> print(f"{np.exp(jspn.log_prob(*model, [1])):.2f}")
    0.75
    """
    if isinstance(models, Model) or not len(models := list(models)):
        raise ValueError("mixture needs a list of at least one model")
    repeats = Counter(circuit for circuit, _ in models if isinstance(circuit, Circuit))
    sum((size_of(circuit) * count for circuit, count in repeats.items()), Size()).require("this mixture")
    models = [Model(*model) for model in models]
    _require_same_columns(models)
    models = on_common_domains(models)
    variables = _common_variables(models)
    if weights is not None and np.iscomplexobj(weights):
        raise ValueError(f"the weights are complex, but {NO_COMPLEX}")
    shares = np.ones(len(models)) if weights is None else np.asarray(weights, float)
    if shares.shape != (len(models),) or not ((shares >= 0) & (shares < np.inf)).all() or not shares.any():
        raise ValueError(f"weights must be {len(models)} finite numbers from 0, not all 0, but they are {weights!r}")
    partitions = np.array([_log_partition(model, position) for position, model in enumerate(models)])
    if valid is not None:
        values = np.stack([np.asarray(log_value(*model, valid), float) for model in models])
        weight = row_weights(flat_weights(as_batch(valid).weight, values.shape[1:]), values[0].size)
        values = values.reshape(len(models), -1) - partitions[:, None]
        if (impossible := (values[shares > 0].max(0) == -np.inf) & (weight > 0)).any():
            raise DataError.at(int(impossible.argmax()), None, "every model gives this row probability zero")
        shares = mixture_weights(values, weight, shares)
    return weighted_sum(models, log(shares / shares.sum()) - partitions, variables)


def weighted_sum(models: Sequence[Model], log_weights: np.ndarray, variables: Sequence[Variable]) -> Model:
    builder, prefixes = Builder(), prefixes_for([model.circuit for model in models])
    sources = [Nodes(*model) for model in models]
    roots = [source.copy_into(builder, prefix) for source, prefix in zip(sources, prefixes, strict=True)]
    return finish_with_offsets(builder, builder.sum(roots, log_weights), variables, sources)


def _log_partition(model: Model, position: int) -> float:
    try:
        return float(proper_partition(*model))
    except EmptyModelError:
        raise EmptyModelError(f"model {position}") from None


def mixture_weights(
    log_probs: np.ndarray, weight: np.ndarray, start: np.ndarray | None = None, max_steps: int = 1000
) -> np.ndarray:
    """EM on (models, rows). A row that no model allows is passed over."""
    shares = np.ones(len(log_probs)) if start is None else start
    shares, log_probs = shares / shares.sum(), np.where(shares[:, None] > 0, log_probs, -np.inf)
    used = (log_probs.max(0) > -np.inf) & (weight > 0)
    if not used.any():
        return shares
    scaled, weight = np.exp(log_probs[:, used] - log_probs[:, used].max(0)), weight[used] / weight[used].sum()
    for _ in range(max_steps):
        ratio = scaled @ (weight / (shares @ scaled))
        shares = shares * ratio
        if ratio.max() < 1 + TOLERANCE:  # this bounds what the mean log-likelihood can still gain
            break
    return shares / shares.sum()


def _require_same_columns(models: Sequence[Model]) -> None:
    """The models must have equally many variables, with the same names. A name may be missing."""
    names = [variable.name for variable in models[0].circuit.variables]
    for position, model in enumerate(models[1:], 1):
        if model.circuit.num_variables != len(names):
            raise StructureError(
                f"model {position} has {model.circuit.num_variables} variables, but model 0 has {len(names)}"
            )
        for index, theirs in enumerate(model.circuit.variables):
            if len({names[index], theirs.name} - {None}) > 1:
                raise _disagreement(position, column_name(index, names[index]), f"it has {theirs.name!r} there")
            names[index] = names[index] or theirs.name


def _disagreement(position: int, where: str, cause: str) -> StructureError:
    return StructureError(
        f"model {position} disagrees with those before it on {where}: {cause}. "
        "Learn them with variables=circuit.variables of the first."
    )


def _common_variables(models: Sequence[Model]) -> list[Variable]:
    """The variables of a mixture of models that have the same labels and bins. Other domains may differ in size."""
    variables = list(models[0].circuit.variables)
    for position, model in enumerate(models[1:], 1):
        for index, (ours, theirs) in enumerate(zip(variables, model.circuit.variables, strict=True)):
            where = column_name(index, ours.name)
            if (ours.kind == "real") != (theirs.kind == "real"):
                raise _disagreement(position, where, f"it is {theirs.kind} against {ours.kind}")
            if (ours.difference and ours.difference.replaced) != (theirs.difference and theirs.difference.replaced):
                raise _disagreement(position, where, "this difference does not stand for the same column in both")
            wider = max(ours, theirs, key=lambda each: (each.size or np.inf, not each.is_table))
            if wider.kind != "real" and wider.codec.codebook is None and not (ours.is_table and theirs.is_table):
                wider = replace(wider, kind="count")
            offset = ours.offset if theirs.offset else 0.0  # a model without one may have leaves that cannot shift
            wider = replace(wider, determinant=ours.determinant if ours.determinant == theirs.determinant else None)
            their_orders = {each.balance for each in theirs.orders}
            wider = replace(wider, orders=tuple(each for each in ours.orders if each.balance in their_orders))
            variables[index] = replace(
                wider, name=ours.name or theirs.name, offset=offset, form=ours.form or theirs.form
            )
    return variables
