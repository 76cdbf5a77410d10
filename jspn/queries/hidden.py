"""The hidden variables of named sums: which child a row's induced tree takes."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.data.batch import Rows, is_soft
from jspn.data.chunk import Chunk
from jspn.data.variables import Variable
from jspn.engine.passes import induced_tree
from jspn.engine.plan import Plan, Stage, Weights
from jspn.engine.sweeps import ascend, each_row, ready
from jspn.engine.tiles import Tile
from jspn.errors import StructureError
from jspn.graph.dag import PRODUCT, SUM, Graph
from jspn.graph.ragged import ranges
from jspn.graph.scopes import scopes_of
from jspn.model.addressing import Names, all_nodes_named
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled, has_tracers
from jspn.model.params import Params, check
from jspn.model.rewiring import Rewired, Rewiring
from jspn.model.softening import Softened, softened
from jspn.queries.evidence import ask, evidence_rows
from jspn.queries.flows import input_flows, of_inputs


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
    return jax.device_put(_asked(circuit, params, evidence, names, is_best=False))


def hidden_states(
    circuit: Circuit, params: Params, evidence: Rows | None = None, names: Names | None = None
) -> Annotated[Array, "rows hidden"]:
    """The most probable states of the hidden variables of `hidden_marginals`, jointly: a Viterbi path, or a cluster.

    Missing cells and other sums are summed out, which is exact if those lie below the named ones. So is
    the padding after a sequence, where each state is then the most probable after the one before. A
    variable that the best tree does not reach has −1.

    >>> clusters = jspn.named("cluster", jspn.Sum([jspn.Gaussian(0, 0, 1), jspn.Gaussian(0, 2, 1)]))
    >>> jspn.hidden_states(*jspn.build(clusters), [[0.3], [2.0]]).tolist()
    [[0], [1]]
    """
    chosen = _asked(circuit, params, evidence, names, is_best=True)
    xp: Any = jnp if has_tracers(chosen) else np
    return jax.device_put(xp.where(chosen.max(-1) > 0, chosen.argmax(-1), -1))


class Hidden(NamedTuple):
    """A circuit in which each state of each hidden variable has an input, which is always 0."""

    wide: Rewired
    shape: tuple[int, int]
    is_hidden: np.ndarray  # of its nodes


def _asked(circuit: Circuit, params: Params, evidence: Rows | None, names: Names | None, is_best: bool) -> Any:
    """The flow through each state: (rows, hidden variables, states)."""
    check(circuit, params)
    sums, soft = _sums_named(circuit, names), softened(circuit) if is_soft(evidence) else None
    hidden = circuit.derived(("hidden", sums.tobytes(), soft is None), lambda: _hidden_of(circuit, sums, soft))
    if soft is None:
        known = evidence_rows(circuit, params, evidence)
    else:
        known, params = soft.rows(evidence).x, soft.wide.params(params)
    xp: Any = jnp if has_tracers(known) else np
    rows = xp.pad(known, [(0, 0)] * (known.ndim - 1) + [(0, hidden.shape[0] * hidden.shape[1])])
    question = (_best_inputs, hidden.is_hidden, np.array(soft is None)) if is_best else (input_flows,)
    flows = ask(hidden.wide.circuit, hidden.wide.params(params), rows, *question, shape=rows.shape[-1:])
    return flows[..., known.shape[-1] :].reshape(*known.shape[:-1], *hidden.shape)


def _sums_named(circuit: Circuit, names: Names | None) -> np.ndarray:
    is_named = circuit.is_named if names is None else all_nodes_named(circuit, names)
    if not len(sums := np.flatnonzero(is_named & (circuit.graph.kind == SUM))):
        cause = "the circuit has no named sum" if names is None else f"{names!r} is no sum"
        raise StructureError(f"{cause}, so there is no hidden variable")
    return sums


def _hidden_of(circuit: Circuit, sums: np.ndarray, soft: Softened | None) -> Hidden:
    """Sums that had the same children still have, so dense blocks stay dense."""
    variable = _variable_of_each(circuit.graph, sums)
    if soft is not None:
        circuit, old_sums, sums = soft.wide.circuit, sums, np.flatnonzero(np.isin(soft.wide.like, sums))
        variable = variable[np.searchsorted(old_sums, soft.wide.like[sums])]
    graph, rewiring = circuit.graph, Rewiring(circuit)
    edges, fan_in = graph.edges_of(sums), graph.fan_in[sums]
    shape = int(variable.max()) + 1, int(fan_in.max())
    pairs, pair = np.unique(
        ranges(variable * shape[1], fan_in) * len(graph) + graph.children[edges], return_inverse=True
    )
    state, child = np.divmod(pairs, len(graph))
    factors = np.stack([child, rewiring.inputs(circuit.num_variables + state)], axis=1)
    rewiring.children[0][edges] = rewiring.add(PRODUCT, fan_in=np.full(len(pairs), 2), children=factors)[pair]
    wide = rewiring.finish(len(graph) - 1, [Variable(None, "real")] * (shape[0] * shape[1]))
    return Hidden(wide, shape, np.isin(wide.like, sums))


def _variable_of_each(graph: Graph, sums: np.ndarray) -> np.ndarray:
    """Of sums with one scope, those that lie above others are a variable of their own."""
    key, size = scopes_of(graph)
    is_asked, height = np.isin(np.arange(len(graph)), sums), np.zeros(len(graph), int)
    edges = np.flatnonzero(((graph.kind == SUM) | (graph.fan_in == 1))[graph.children])
    parents, children = np.searchsorted(graph.offsets, edges, "right") - 1, graph.children[edges]
    for parent, child in zip(
        *(each[key[parents] == key[children]].tolist() for each in (parents, children)), strict=True
    ):
        height[parent] = max(height[parent], height[child] + is_asked[child])
    _, first, group = np.unique(key[sums] + height[sums].astype(np.uint64), return_index=True, return_inverse=True)
    return np.argsort(np.lexsort([sums[first], -height[sums[first]], -size[sums[first]]]))[group]


@compiled()
def _best_inputs(plan: Plan, params: Params, rows: Chunk, is_hidden: Array, has_padding: Array) -> Any:
    """Under soft evidence all cells are missing, so none is padding."""
    plan, params = ready(plan, lax.stop_gradient(params), rows)

    def visit(weights: Weights, tile: Tile) -> tuple[Array, Array]:
        tile, before = lax.stop_gradient(tile), tile.observed_before()

        def takes_the_best(stage: Stage) -> Array:
            return stage.of_sums(is_hidden)[:, None] & ~(has_padding & plan.is_barren(stage, before))

        ascent = ascend(plan, weights, tile, maximize=takes_the_best)
        return of_inputs(plan, plan.leaf_readers.pull(induced_tree(plan, weights, ascent)), tile), ascent.root

    return each_row(plan, params, rows, visit)
