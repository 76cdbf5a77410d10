"""What a series of candidates is given, and what it gives.

Work is counted from shapes and steps, never from a clock. Its unit is near a second of one CPU core.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jspn.columns.training_data import TrainingData
from jspn.learning.held_out import mean_of_possible
from jspn.model.coded import over_codes
from jspn.model.params import Model
from jspn.queries.likelihood import log_value

COMPILE_WORK = 2.0  # for each training loop that XLA compiles
SCORING_WORK = 0.3  # to plan a candidate, and to score the validation rows
MAX_MEMBERS = 8  # of a series, unless it has a limit of its own


class Again(NamedTuple):
    """How to train a candidate on other rows."""

    learn: Callable[[TrainingData], Model]
    work: float


class Candidate(NamedTuple):
    settings: str
    log_probs: np.ndarray  # of the validation rows, or of their codes
    size: int
    work: float
    build: Callable[[], Model]
    again: Again | None = None


@dataclass
class Task:
    data: TrainingData
    valid: TrainingData
    rng: np.random.Generator
    budget: float  # of all candidates
    max_work: float  # of the next candidate; `auto` changes it between them
    mixture_size: float  # the most for all candidates that are kept

    @property
    def max_size(self) -> float:
        """The largest size of one candidate, chosen so that several fit."""
        return self.mixture_size / 4

    def scored(self, settings: str, model: Model, work: float, again: Again | None = None) -> Candidate:
        return Candidate(settings, self.log_probs(model), model.circuit.size, work + SCORING_WORK, lambda: model, again)

    def log_probs(self, model: Model) -> np.ndarray:
        """The log-probability of each validation row. The learners give normalised models."""
        return np.asarray(log_value(over_codes(model.circuit), model.params, self.valid.x), float)

    def learned(self, settings: str, learn: Callable[[TrainingData], Model], work: float) -> Candidate:
        return self.scored(settings, learn(self.data), work, Again(learn, work))

    def score(self, candidate: Candidate) -> float:
        return mean_of_possible(candidate.log_probs, self.valid.weight)


Series = Callable[[Task], Iterator[Candidate]]
