"""The hidden variables of named sums: which child a row's induced tree takes."""

import math
import warnings
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.batch import Rows, is_soft
from jspn.data.chunk import Chunk
from jspn.engine.feed import map_rows
from jspn.engine.passes import induced_tree
from jspn.engine.plan import Plan, Stage, Weights
from jspn.engine.sweeps import ascend, each_row, ready
from jspn.engine.tiles import Tile
from jspn.graph.size import require_array
from jspn.leaves.inputs import LOG_ZERO
from jspn.model.addressing import Names
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers
from jspn.model.hidden import Hidden, hidden_of
from jspn.model.params import Params, check
from jspn.model.softening import softened
from jspn.queries.evidence import ask, evidence_rows
from jspn.queries.flows import input_flows, of_inputs

ROUNDING = 8  # units in the last place, by which a path may fall short of its bound


def hidden_marginals(
    circuit: Circuit, params: Params, evidence: Rows | None = None, names: Names | None = None
) -> Annotated[Array, "rows hidden states"]:
    """p(a hidden variable takes its k-th child | evidence), for the sums with these names, or all named sums.

    Sums of one scope are one hidden variable, and those come by falling scope: for an `hmm`, position by
    position. If only some induced trees reach one, its probabilities add up to their share.

    Returns:
        (rows, hidden variables, most children), padded with 0. No evidence, or one row, drops the first axis.

    >>> clusters = jspn.named("cluster", jspn.Sum([jspn.Gaussian(0, 0, 1), jspn.Gaussian(0, 2, 1)]))
    >>> np.round(jspn.hidden_marginals(*jspn.build(clusters), [2.0]).tolist(), 2).tolist()
    [[0.12, 0.88]]
    """
    return jax.device_put(Question.of(circuit, params, evidence, names).flows(input_flows))


def hidden_states(
    circuit: Circuit, params: Params, evidence: Rows | None = None, names: Names | None = None
) -> Annotated[Array, "rows hidden"]:
    """The most probable states of the hidden variables of `hidden_marginals`, jointly: a Viterbi path, or a cluster.

    Missing cells and other sums are summed out. So is the padding after a sequence, where each state is then the
    most probable after the one before. A variable that the best tree does not reach has −1.

    That is exact if the other sums lie below the named ones. Otherwise, as in a mixture of HMMs or under a
    constraint, the problem is NP-hard: each row's path is checked against an upper bound, and a warning names those
    that are not proven best. Where that cannot be checked, as under `jax.jit`, there is always a warning.

    >>> clusters = jspn.named("cluster", jspn.Sum([jspn.Gaussian(0, 0, 1), jspn.Gaussian(0, 2, 1)]))
    >>> jspn.hidden_states(*jspn.build(clusters), [[0.3], [2.0]]).tolist()
    [[0], [1]]
    """
    question = Question.of(circuit, params, evidence, names)
    has_padding = np.array(not is_soft(evidence))  # under soft evidence all cells are missing
    chosen = question.flows(_best_inputs, question.hidden.is_hidden, has_padding)
    if not question.hidden.is_exact:
        _warn_unless_best(question, chosen)
    xp: Any = jnp if has_tracers(chosen) else np
    return jax.device_put(xp.where(chosen.max(-1) > 0, chosen.argmax(-1), -1))


class Question(NamedTuple):
    """Evidence and parameters for the circuit of a `Hidden`."""

    hidden: Hidden
    params: Params
    known: Any  # (…, the columns before those of the states)

    @classmethod
    def of(cls, circuit: Circuit, params: Params, evidence: Rows | None, names: Names | None) -> "Question":
        check(circuit, params)
        soft = softened(circuit) if is_soft(evidence) else None
        hidden = hidden_of(circuit, names, soft)
        if soft is None:
            known = evidence_rows(circuit, params, evidence)
        else:
            known, params = soft.rows(evidence).x, soft.wide.params(params)
        if not has_tracers(known):
            require_array("the answer", (*known.shape[:-1], *hidden.shape))
        return cls(hidden, hidden.wide.params(params), known)

    def flows(self, kernel: Any, *arguments: Any) -> Any:
        """Through each state: (…, hidden variables, states)."""
        xp: Any = jnp if has_tracers(self.known) else np
        rows = xp.pad(self.known, [(0, 0)] * (self.known.ndim - 1) + [(0, math.prod(self.hidden.shape))])
        flows = ask(self.hidden.wide.circuit, self.params, rows, kernel, *arguments, shape=rows.shape[-1:])
        return flows[..., self.known.shape[-1] :].reshape(*self.known.shape[:-1], *self.hidden.shape)

    def bound(self, is_allowed: np.ndarray) -> np.ndarray:
        """At least the log-value of any path of allowed states, and exactly that of a single path."""
        states = np.where(is_allowed, 0, LOG_ZERO).reshape(*self.known.shape[:-1], -1)
        rows, arguments = np.concatenate([self.known, states], axis=-1), (self.hidden.is_hidden, np.array(False))
        return map_rows(self.hidden.wide.circuit, self.params, rows, _best_inputs, *arguments, width=rows.shape[-1])[1]


def _warn_unless_best(question: Question, chosen: Any) -> None:
    cause = "a constraint or another sum joins the hidden variables"
    if has_tracers(chosen):
        warnings.warn(f"hidden_states may not give the most probable path, since {cause}", stacklevel=3)
        return
    found, bound = question.bound(chosen > 0), question.bound(np.ones_like(chosen, bool))
    in_doubt = np.flatnonzero(found < bound - ROUNDING * np.finfo(bound.dtype).eps * np.maximum(1, abs(bound)))
    if len(in_doubt):
        first, gap = in_doubt[0], np.ravel(bound - found)[in_doubt[0]]
        warnings.warn(
            f"hidden_states may not give the most probable path for {len(in_doubt):,} of {bound.size:,} rows, since "
            f"{cause}. The first is row {first}, where the best is at most {gap:.3g} nats better.",
            stacklevel=3,
        )


@compiled()
def _best_inputs(plan: Plan, params: Params, rows: Chunk, is_hidden: Array, has_padding: Array) -> Any:
    """A kernel: the inputs of the tree that takes the best child of each hidden sum, and its log-value."""
    plan, params = ready(plan, lax.stop_gradient(params), rows)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        tile, before = lax.stop_gradient(tile), tile.observed_before()

        def takes_the_best(stage: Stage) -> Array:
            return stage.of_sums(is_hidden)[:, None] & ~(has_padding & plan.is_barren(stage, before))

        ascent = ascend(plan, weights, tile, maximize=takes_the_best)
        return of_inputs(plan, plan.leaf_readers.pull(induced_tree(plan, weights, ascent)), tile), ascent.root

    return each_row(plan, params, rows, visit)
