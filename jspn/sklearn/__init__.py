"""Estimators for scikit-learn. All take DataFrames, text labels and missing values."""

from jspn.sklearn.classifier import SPNClassifier
from jspn.sklearn.density import SPNDensity
from jspn.sklearn.imputer import SPNImputer

__all__ = ["SPNClassifier", "SPNDensity", "SPNImputer"]
