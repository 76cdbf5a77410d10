"""Hidden Markov models: a chain of dense blocks, tied across positions."""

from dataclasses import replace

import numpy as np

from jspn.columns.declarations import Declarations
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Rows
from jspn.graph.size import Size
from jspn.model.builder import Builder, log
from jspn.model.params import Model
from jspn.model.sharing.addressing import all_nodes_named
from jspn.sequences.emissions import Seeds, add_emissions
from jspn.sequences.training_sequences import TrainingSequences
from jspn.settings import require_count

OF_CLUSTERS = 0.8  # of a first row of transitions: the share that follows the seeded states, and is not random


def hmm(
    train: Rows,
    num_states: int = 32,
    *,
    seed: int = 0,
    variables: Declarations = None,
    length: int | None = None,
    num_components: int = 1,
) -> Model:
    """An untrained hidden Markov model. `fit` with `cccp` is then Baum-Welch.

    Its names are ``"start"``, ``"transition"`` (from × to) and ``"emission"`` (state × symbol, or state × channel × …).
    Its `Params` fit the circuit of any ``length``. Every function takes sequences for it in the forms that this does.

    Args:
        train: (sequences, steps) or (sequences, steps, channels), of numbers or labels, with NaN for any missing cell.
            Or a list of sequences of any lengths: arrays, lists, strings, or frames with a column for each channel.
            One frame with named columns, or a single column, is one series.
        num_states: Of the hidden variable.
        seed: For the start, in which emissions of numbers are fitted to clusters of the steps.
        variables: Declares what is emitted, as in `learn_spn`, for all channels or for each: a number of symbols, a
            kind, or a family such as `Poisson`. By default, whole numbers from 0 are symbols unless they are
            readings, and others are real. A frame's column can be left out with ``"ignore"``.
        length: By default that of the longest sequence.
        num_components: With several, a state emits by a mixture. Its weights are named ``"component"``, and
            ``"emission"`` has an axis for them after that of any channels.

    >>> model = jspn.hmm([[0, 1, 2], [2, 1, 0, 0]], num_states=5)
    >>> jspn.get_params(*model, "emission")["probs"].shape, model.circuit.num_parameters
    ((5, 3), 45)
    """
    require_count(
        1, num_states=num_states, num_components=num_components, **({} if length is None else {"length": length})
    )
    sequences = TrainingSequences.of(train, variables, length)
    builder, rng, length = Builder(), np.random.default_rng(seed), int(length or sequences.cells.shape[1])
    _size(sequences.data, num_states := int(num_states), int(num_components), length).require("this hmm")

    def random_rows(count: int) -> np.ndarray:
        weights = rng.uniform(0.1, 1, (count, num_states))
        return weights / weights.sum(1, keepdims=True)

    start, transition = log(random_rows(1)), random_rows(num_states)
    seeds = Seeds.of(sequences, num_states, num_components, rng)
    transition = log(_towards(transition, seeds.state))
    emissions = add_emissions(builder, sequences, seeds, (length, num_states, num_components), rng)

    # With one position there is no step to take, so each state passes to itself, which changes nothing.
    sums = builder.sums(emissions[-1] if length > 1 else np.repeat(emissions.T, num_states, 1), transition)
    builder.ties.name(sums, [f"transition/{state}" for state in range(num_states)])
    cases = sums
    if length > 1:  # from the end: products for each position but the last, then the sums over all but the first
        products = len(builder) + np.arange((length - 1) * num_states, dtype=np.int32).reshape(-1, num_states)
        following = np.vstack([sums, products[:-1] + products.size])
        cases = builder.products(np.stack([emissions[-2::-1], following], axis=-1))[-1]
        builder.copies(np.tile(sums, (length - 2, 1)), children=np.repeat(products[:-1], num_states, axis=0))
    builder.ties.name(root := builder.sums(cases, start)[0], ["start"])
    of_step = [replace(each, channels=sequences.channels) for each in sequences.data.variables]
    model = builder.finish(root, of_step * length)
    return model if length > 1 else _with_transitions_last(model)


def _with_transitions_last(model: Model) -> Model:
    """A model of one position, with its weights in the order that they have at every other length.

    Nodes are numbered depth first, and weights follow their nodes. In a longer chain that puts the components of all
    states before the first transition, but with one position the two would alternate.
    """
    circuit, params = model
    assert circuit.naming is not None
    order = np.argsort(all_nodes_named(circuit, ["transition", "start"]), kind="stable")
    naming = circuit.naming._replace(of_node=circuit.naming.of_node[order])
    reordered = replace(circuit, graph=circuit.graph.select(order), argument=circuit.argument[order], naming=naming)
    return Model(reordered, params._replace(log_weights=params.log_weights[circuit.weights_of(order)]))


def _towards(transition: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Moves each row towards the steps that (sequences, steps) of seeded states take."""
    before, after = states[:, :-1].ravel(), states[:, 1:].ravel()
    is_step, counts = (before >= 0) & (after >= 0), np.zeros(transition.shape)
    np.add.at(counts, (before[is_step], after[is_step]), 1)
    totals = counts.sum(1, keepdims=True)
    return np.where(
        totals > 0, OF_CLUSTERS * counts / np.maximum(totals, 1) + (1 - OF_CLUSTERS) * transition, transition
    )


def _size(data: TrainingData, num_states: int, num_components: int, length: int) -> Size:
    """The start, the first emissions and transitions, and their copies without weights, with a product for each."""
    first = Size.of_sums(1 + num_states, num_states) + data.size_of_leaves * (num_states * num_components)
    leaves = Size(nodes=len(data.variables) * num_components)
    copies = (leaves + Size.of_products(1, 2)) * (length - 1) + Size(1, num_states) * max(length - 2, 0)
    return first + copies * num_states
