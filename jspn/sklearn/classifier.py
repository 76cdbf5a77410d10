"""Classification by Bayes' rule."""

from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from jspn.columns.adaptive import MAX_BINS
from jspn.columns.declarations import ADAPTIVE, WithDefault
from jspn.columns.dependence import default_g_factor
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import DescribedRows, TrainingData
from jspn.data.batch import Batch
from jspn.door.asking import given_possible
from jspn.leaves.indicator import Indicator
from jspn.model.builder import Builder, log
from jspn.model.params import Model
from jspn.relations.choice import TARGET
from jspn.relations.likelihood import log_likelihoods
from jspn.relations.table import RelatedTable, described_columns
from jspn.settings import require_positive
from jspn.sklearn.base import SPNEstimator
from jspn.structure.auto import mixed_tables
from jspn.structure.auto.predictors import best_predictor
from jspn.structure.learn_spn.learner import Splitter, add_tree
from jspn.variables.variable import Variable

# A ratio of two models is as noisy as both, so a classifier wants much smoother leaves than a density does.
ADAPTIVE_SMOOTHING, BANDWIDTH = 50, 1.2


class SPNClassifier(ClassifierMixin, SPNEstimator):
    """Learns an SPN for each class, and predicts by Bayes' rule with missing cells marginalised.

    After `fit`, ``model_`` is the joint `Model`, with the position in ``classes_`` as its last variable. With
    ``method="auto"`` it is trained for the probability of the class given the cells, and is a poor model of the cells.

    >>> from jspn.sklearn import SPNClassifier
    >>> SPNClassifier().fit([[0.1], [0.2], [2.1], [2.3]], ["a", "a", "b", "b"]).predict([[2.0]]).tolist()
    ['b']
    """

    # It draws and fills no rows, so orders and sums gain it nothing. A difference would hide a column that may decide
    # the class, such as a total.
    _default_relations = "functions"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X = self._checked(X, reset=True)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(X, y)
        check_classification_targets(y)
        rows = self._weighted(X, sample_weight)
        counts = np.asarray(rows.weight) > 0
        self.classes_, label = np.unique(y[counts], return_inverse=True)
        features, reused = described_columns(rows, WithDefault(self.variables, ADAPTIVE))
        labelled = DescribedRows(
            np.column_stack([features.x[counts], label]).astype(float),
            features.weight[counts],
            [*features.variables, Variable(None, "categorical", len(self.classes_))],
            [*features.declared, TARGET],
            [*features.is_to_adapt, False],
            is_table=True,
        )
        max_bins = mixed_tables.MAX_BINS if self.method == "auto" else MAX_BINS
        table, rng = (
            RelatedTable.of_rows(labelled, reused, self._relations, max_bins),
            np.random.default_rng(self._seed()),
        )
        if self.method == "auto":
            require_positive(effort=self.effort)
            self.model_ = table.completed(best_predictor(table.data, self.effort, rng))
        else:
            self._fine_tune(
                table.completed(self._a_tree_for_each_class(table.data, rng)), Batch(labelled.x, labelled.weight)
            )
        return self

    def _a_tree_for_each_class(self, data: TrainingData, rng: np.random.Generator) -> Model:
        last, label = len(data.variables) - 1, data.x[:, -1].astype(int)
        features = TrainingData(data.x[:, :last], data.weight, data.variables[:last], data.families[:last])
        smoothing = self.smoothing * (ADAPTIVE_SMOOTHING if features.is_mixed else 1)
        builder, leaves = Builder(), LeafFitter(features, smoothing, BANDWIDTH)
        splitter = Splitter(rng, default_g_factor(last) if self.g_factor is None else self.g_factor, self.min_rows)
        trees = (add_tree(builder, np.flatnonzero(label == k), splitter, leaves) for k in range(len(self.classes_)))
        classes = [builder.product([builder.leaf(Indicator(last, k)), tree]) for k, tree in enumerate(trees)]
        return builder.finish(
            builder.sum(classes, log(np.bincount(label, data.weight) / data.weight.sum())), data.variables
        )

    def predict_log_proba(self, X: Any) -> np.ndarray:
        x = self._cells(self._checked(X, reset=False), -1)
        joint = np.stack(
            [log_likelihoods(self.model_, np.column_stack([x, np.full(len(x), k)])) for k in range(len(self.classes_))],
            axis=1,
        )
        return log_softmax(given_possible(*self.model_, joint, joint.max(1)).astype(float), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]
