"""ID-SPN (Rooshenas and Lowd, 2014)."""

import numpy as np

from jspn.columns.declarations import Declarations
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Rows
from jspn.errors import DataError, LimitError
from jspn.learning.held_out import with_validation
from jspn.model.params import Model
from jspn.progress import progress_bar
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable
from jspn.settings import require_count, require_not_negative, require_positive
from jspn.structure.id_spn.acmn import Priors
from jspn.structure.id_spn.parts import Grower
from jspn.variables.variable import column_name

MAX_TESTS = 10_000  # values of all columns; scoring takes their square


def id_spn(
    train: Rows,
    valid: Rows | None = None,
    *,
    seed: int = 0,
    variables: Declarations = None,
    relations: Relations = None,
    extensions: int = 10,
    max_clusters: int = 32,
    cluster_penalty: float = 0.2,
    l1: float = 1.0,
    split_penalty: float = 4.0,
    std: float = 2.0,
    smoothing: float = 1.0,
    max_edges: int = 500_000,
    progress: bool | None = None,
) -> Model:
    """Learns sums and products at the top, as `learn_spn` does, with Markov networks as their leaves.

    Clusters of rows explain what many columns share, and the networks what a few do directly. Each network is
    grown together with its circuit, so it stays exact. The result is trained and normalised.

    Args:
        train: As in `learn_spn`, but with no missing cells, and only binary, categorical or adaptive columns.
        valid: An extension is kept if these rows gain by it; without them, if the training rows do.
        seed: For the clusterings.
        variables: As in `learn_spn`.
        relations: As in `learn_spn`.
        extensions: How often a leaf is replaced, on trial, by a product of mixtures of new leaves.
            With 0 the model is one Markov network (ACMN).
        max_clusters: The most children of one sum.
        cluster_penalty: The log-likelihood that a further cluster must gain, for each column, times log(rows).
        l1: The L1 prior on the weight of each conjunction.
        split_penalty: The log-likelihood that a split of a feature must gain.
        std: Of the Gaussian prior on each weight.
        smoothing: A network starts with this many further rows that are like the whole table.
        max_edges: For the splits of a network on the whole table. A leaf gets its share, and at least 2,000.
        progress: Whether to draw a bar. By default, only in terminals and notebooks.

    >>> model = jspn.id_spn([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0], [0, 0, 0]] * 200, extensions=0)
    >>> bool(jspn.log_prob(*model, [1, 1, 1]) < -4)
    True
    """
    require_count(0, extensions=extensions, max_edges=max_edges)
    require_count(2, max_clusters=max_clusters)
    require_not_negative(cluster_penalty=cluster_penalty, l1=l1, split_penalty=split_penalty)
    require_positive(std=std, smoothing=smoothing)
    table = RelatedTable.of(train, variables, relations)
    rng, data = np.random.default_rng(seed), table.data
    _require_tables(data)
    _require_complete(data)
    judge = data if valid is None else with_validation(data, table.held_out(valid), rng)[1]
    with DataError.within("valid"):
        _require_complete(judge)
    priors, done = Priors(l1, std, split_penalty, max_edges), 0
    with progress_bar("id_spn", max(extensions, 1), done, progress) as show:
        grower = Grower(
            data, judge, priors, smoothing, cluster_penalty, max_clusters, rng, lambda note: show(done, note)
        )
        root = grower.root(is_extended=extensions > 0)  # the first extension is kept without a trial
        best, queue = grower.score(root), root.open_leaves(data.weight)
        while queue and (done := done + 1) < extensions:
            queue.remove(leaf := max(queue, key=lambda leaf: data.weight[leaf.rows].sum()))
            leaf.mixtures = grower.extension(leaf)
            if leaf.mixtures and (score := grower.score(root)) > best:
                best, queue = score, queue + leaf.open_leaves(data.weight)
            else:
                leaf.mixtures = []
    return table.completed(grower.model(root))


def _require_tables(data: TrainingData) -> None:
    for index in np.flatnonzero(~data.is_table)[:1].tolist():
        variable = data.variables[index]
        raise DataError(
            f"{column_name(index, variable.name)} is {variable.kind}, but id_spn takes only binary and categorical "
            'columns. Give variables="adaptive" to cut numbers into bins, or use learn_spn.'
        )
    if data.table_sizes.sum() > MAX_TESTS:
        raise LimitError(f"the columns have {data.table_sizes.sum():,} values in all, and id_spn takes {MAX_TESTS:,}")


def _require_complete(data: TrainingData) -> None:
    for index in np.flatnonzero(np.isnan(data.x).any(0))[:1].tolist():
        raise DataError(
            f"{column_name(index, data.variables[index].name)} has missing cells, which id_spn cannot learn from. "
            "Fill them or drop their rows, or use learn_spn."
        )
