"""Classification by Bayes' rule."""

from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from jspn.columns.dependence import default_g_factor
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import training_data
from jspn.data.variables import Variable
from jspn.leaves.indicator import Indicator
from jspn.model.draft import Draft, log
from jspn.queries.evidence import given_possible
from jspn.queries.likelihood import log_value
from jspn.sklearn.base import SPNEstimator
from jspn.structure.learn_spn.learner import Splitter, add_tree
from jspn.tables.rows import as_numbers


class SPNClassifier(ClassifierMixin, SPNEstimator):
    """Learns an SPN for each class, and predicts by Bayes' rule with missing cells marginalised.

    After `fit`, ``model_`` is the joint `Model`, with the position in ``classes_`` as its last variable.

    >>> from jspn.sklearn import SPNClassifier
    >>> SPNClassifier().fit([[0.1], [0.2], [2.1], [2.3]], ["a", "a", "b", "b"]).predict([[2.0]]).tolist()
    ['b']
    """

    def fit(self, X: Any, y: Any) -> Self:
        X = self._checked(X, reset=True)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(X, y)
        check_classification_targets(y)
        self.classes_, label = np.unique(y, return_inverse=True)

        data = training_data(X, self.variables)
        x = np.asarray(as_numbers(X, data.variables), float)
        draft, leaves = Draft(), LeafFitter(data._replace(x=x, weight=np.ones(len(x))), self.smoothing)
        g_factor = default_g_factor(x.shape[1]) if self.g_factor is None else self.g_factor
        splitter = Splitter(np.random.default_rng(self._seed()), g_factor, self.min_rows)
        trees = (add_tree(draft, np.flatnonzero(label == k), splitter, leaves) for k in range(len(self.classes_)))
        classes = [draft.product([draft.leaf(Indicator(x.shape[1], k)), tree]) for k, tree in enumerate(trees)]
        root = draft.sum(classes, log(np.bincount(label) / len(label)))
        model = draft.finish(root, [*data.variables, Variable(None, "categorical", len(classes))])
        self._fine_tune(model, np.column_stack([x, label]))
        return self

    def predict_log_proba(self, X: Any) -> np.ndarray:
        x = self._evidence(self._checked(X, reset=False), -1)
        joint = np.stack(
            [log_value(*self.model_, np.column_stack([x, np.full(len(x), k)])) for k in range(len(self.classes_))],
            axis=1,
        )
        return log_softmax(given_possible(joint, joint.max(1)).astype(float), axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]
