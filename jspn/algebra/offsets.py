"""One offset for each real column of a model that is made from several."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jspn.errors import StructureError
from jspn.model.builder import Builder
from jspn.model.inspect import Nodes
from jspn.model.offsets import FAR, NEAR, Extents
from jspn.model.params import Model, default_float
from jspn.variables.variable import Variable, column_name

MAX_SCALE_RATIO = 100  # of a column's scale to the least of its sources', past which that one takes its place


def finish_with_offsets(builder: Builder, root: int, variables: Sequence[Variable], sources: Sequence[Nodes]) -> Model:
    """Finishes a builder with these variables, but gives a column another offset if its own would lose digits.

    Raises if every offset loses digits that the ``sources`` kept.
    """
    variables = [
        _with_scale(each, [source.circuit.variables[at] for source in sources]) for at, each in enumerate(variables)
    ]
    offered = np.array([source.circuit.schema.offset for source in sources])
    if (offered == offered[:1]).all():
        return builder.finish(root, variables)

    before = np.max([_distances(source) for source in sources], axis=0)
    offsets = _offsets(
        builder.extents(), np.array([each.offset for each in variables]), offered, np.maximum(NEAR, 2 * before)
    )
    model = builder.finish(
        root, [replace(each, offset=offset) for each, offset in zip(variables, offsets.tolist(), strict=True)]
    )

    finer = np.finfo(np.float32).eps / np.finfo(default_float()).eps
    if (is_lost := _distances(Nodes(*model)) > np.maximum(FAR * finer, 2 * before)).any():
        index = int(is_lost.argmax())
        listed = ", ".join(f"{offset:.12g}" for offset in np.unique(offered[:, index])[:8])
        raise StructureError(
            f"{column_name(index, variables[index].name)}: the models have the offsets {listed}, and with no single "
            f"one does {default_float()} keep the digits of all their leaves; enable jax_enable_x64"
        )
    return model


def _offsets(leaves: Extents, own: np.ndarray, offered: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The first that is near enough to all leaves: a column's ``own``, one that is ``offered``, or else the best."""
    best = leaves.best_offsets(np.arange(len(own)))
    nearest = np.take_along_axis(offered, abs(offered - best).argmin(0)[None], 0)[0]
    return np.select([leaves.distances(each) <= allowed for each in (own, nearest)], [own, nearest], best)


def _with_scale(variable: Variable, sources: Sequence[Variable]) -> Variable:
    """The scale of a wide prior would put the floor on deviations above the narrow leaves."""
    least = min((each.scale for each in sources if each.scale), default=0.0)
    return replace(variable, scale=least) if (variable.scale or 0) > MAX_SCALE_RATIO * least else variable


def _distances(model: Nodes) -> np.ndarray:
    return model.extents().distances(model.circuit.schema.offset)
